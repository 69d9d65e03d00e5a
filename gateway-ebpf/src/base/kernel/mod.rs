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

pub use self::atomic::{
    add_traffic, atomic_add, atomic_and, atomic_or, compare_and_swap, fetch_add, fetch_and, fetch_or,
};
pub use self::bytes::Bytes;
pub use self::ethernet::{ETHER_TYPE, ETHER_TYPE_ARP, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHERNET_LEN};
pub use self::frame::{Frame, XdpBuffer};
pub use self::helpers::{boot_time, checked, is_on, jiffies, opaque, random, receive_on, repeat, size};
pub use self::map::{
    EXISTS, element, fill_slot, for_each, lookup, lookup_recent, only, overwrite, own_element, table,
    unpinned_table, zeroed,
};
pub use self::route::{Exit, Route};
pub use self::scratch::{Scratch, with_blank, with_scratch};
pub use self::skb::Skb;
