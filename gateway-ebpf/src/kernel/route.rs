//! Questions to the kernel's routing table, and its answers.

use core::mem::zeroed;

use aya_ebpf::bindings::bpf_fib_lookup as FibQuery;
use gateway_common::endpoint::Address;
use gateway_common::ipv6::Address6;

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

#[inline(always)]
pub fn fib_query(entry: u32, source: Address, destination: Address, len: u16) -> FibQuery {
    // SAFETY: the query is made of integers.
    let mut query: FibQuery = unsafe { zeroed() };
    query.family = AF_INET;
    query.ifindex = entry;
    query.__bindgen_anon_1.tot_len = len;
    query.__bindgen_anon_3.ipv4_src = source.0;
    query.__bindgen_anon_4.ipv4_dst = destination.0;
    query
}

#[inline(always)]
pub fn fib_query6(entry: u32, source: &Address6, destination: &Address6, len: u16) -> FibQuery {
    let words = |&Address6([high, low]): &Address6| {
        [high as u32, (high >> 32) as u32, low as u32, (low >> 32) as u32]
    };
    let mut query = fib_query(entry, Address::UNSPECIFIED, Address::UNSPECIFIED, len);
    query.family = AF_INET6;
    query.__bindgen_anon_3.ipv6_src = words(source);
    query.__bindgen_anon_4.ipv6_dst = words(destination);
    query
}

pub struct Path {
    /// The interface by which a packet that fits would leave, or else that of its entry.
    pub exit: u32,
    /// The MTU of a path that the packet does not fit.
    pub mtu: u16,
}

pub enum Exit {
    /// The index of an interface; that of the entry if the route names none.
    By(u32),
    /// The packet is for this host, or has no route.
    None,
    /// The entry is gone, or does not forward.
    Unknown,
}
