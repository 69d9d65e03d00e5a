//! The kernel boundary: every helper call, atomic instruction and raw pointer.

#[macro_use]
pub mod global_fn;
#[macro_use]
mod map;

mod atomic;
mod bytes;
mod ethernet;
mod frame;
mod helpers;
mod route;
mod scratch;
mod skb;
mod skb_buffer;
mod snapshot;
mod tracepoint;
mod xdp;

pub use self::atomic::{
    add_in_order, add_traffic, atomic_add, atomic_and, atomic_or, barrier, compare_and_swap, fetch_add,
    fetch_and, fetch_or,
};
pub use self::bytes::Bytes;
pub use self::ethernet::{
    ETHER_TYPE, ETHER_TYPE_ARP, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHER_TYPE_VLAN, ETHERNET_LEN, VLAN_ID,
    VLAN_LEN,
};
pub use self::frame::{Buffer, Frame, linear_len, load_link, store_link, tail_call};
pub use self::helpers::{
    boot_time, checked, cpu, in_memory, is_on, jiffies, opaque, random, receive_on, redirect, repeat, size,
    wait_while,
};
pub use self::map::{
    EXISTS, element, fill_slot, for_each, longest_match, lookup, lookup_recent, only, overwrite, own_element,
    table, unpinned_table, zeroed,
};
pub use self::route::{Exit, Route, Selector};
pub use self::scratch::{Scratch, with_blank, with_scratch};
pub use self::skb::Skb;
pub use self::snapshot::{Copyable, submit};
pub use self::tracepoint::int_argument;
pub use self::xdp::XdpBuffer;
