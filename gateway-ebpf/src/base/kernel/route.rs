//! Questions to the kernel's routing table, and its answers.

use core::ffi::c_void;
use core::mem::offset_of;

use aya_ebpf::bindings::bpf_fib_lookup;
use aya_ebpf::helpers::generated as helpers;
use gateway_common::endpoint::{Address, Port, TCP, UDP};
use gateway_common::ipv6::Address6;
use gateway_common::paths::Way;
use zerocopy::{FromBytes, IntoBytes};

pub(super) const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// The kernel's `struct bpf_fib_lookup`, without its unions. The helper writes its answer over the question.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct FibQuery {
    family: u8,
    protocol: u8,
    ports: [u16; 2],
    /// The packet's length. It becomes the MTU of a path that the packet does not fit.
    pub len: u16,
    /// The interface of entry. It becomes that of exit.
    pub interface: u32,
    traffic_class: u32,
    /// Source, then destination. The destination becomes the next hop.
    addresses: [u32; 8],
    vlan: u32,
    /// Source, then destination.
    pub macs: [u32; 3],
}

const _: () = assert!(size_of::<FibQuery>() == size_of::<bpf_fib_lookup>());
const _: () = assert!(offset_of!(FibQuery, interface) == offset_of!(bpf_fib_lookup, ifindex));
const _: () = assert!(offset_of!(FibQuery, macs) == offset_of!(bpf_fib_lookup, smac));

impl FibQuery {
    #[inline(always)]
    pub fn ipv4(entry: u32, source: Address, destination: Address, len: u16) -> Self {
        let addresses = [source.0, 0, 0, 0, destination.0, 0, 0, 0];
        Self { family: AF_INET, len, interface: entry, addresses, ..Self::default() }
    }

    #[inline(always)]
    pub fn ipv6(entry: u32, source: &Address6, destination: &Address6, len: u16) -> Self {
        let words = |&Address6([high, low]): &Address6| {
            [high as u32, (high >> 32) as u32, low as u32, (low >> 32) as u32]
        };
        let addresses = zerocopy::transmute!([words(source), words(destination)]);
        Self { family: AF_INET6, len, interface: entry, addresses, ..Self::default() }
    }

    /// Adds what routing rules and multipath routes may look at besides the addresses.
    #[inline(always)]
    pub fn select(&mut self, Selector { protocol, ports }: Selector) {
        self.protocol = protocol;
        if matches!(protocol, TCP | UDP) {
            self.ports = ports.map(|port| port.0);
        }
    }

    #[inline(always)]
    pub fn set_class(&mut self, class: u8) {
        self.traffic_class =
            if self.family == AF_INET { class.into() } else { (u32::from(class) << 20).to_be() };
    }

    /// Turns an answer into the family and the address of its next hop, as `bpf_redirect_neigh` takes them.
    #[inline(always)]
    pub fn neighbour(&mut self) -> &mut [u32; 5] {
        self.addresses[3] = self.family.into();
        let [_, _, _, neighbour @ ..] = &mut self.addresses;
        neighbour
    }

    /// Returns one of the kernel's `BPF_FIB_LKUP_RET` codes, or a negative error.
    ///
    /// # Safety
    /// `context` is the running program's.
    #[inline(always)]
    pub unsafe fn ask(&mut self, context: *mut c_void) -> i64 {
        // SAFETY: the caller vouches for the context, and the helper is told the query's size.
        unsafe { helpers::bpf_fib_lookup(context, (&raw mut *self).cast(), size_of::<Self>() as i32, 0) }
    }
}

/// A packet's protocol, and its source and destination ports.
#[derive(Clone, Copy)]
pub struct Selector {
    pub protocol: u8,
    pub ports: [Port; 2],
}

/// Where the kernel would send a packet.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Route {
    pub index: u32,
    /// Destination, then source.
    pub macs: [u32; 3],
    pub way: Way,
}

impl Route {
    /// A flag of the way, for one packet alone: the kernel is to check that the neighbour is still there.
    pub const CHECKS_NEIGHBOUR: u8 = 1 << 7;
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
