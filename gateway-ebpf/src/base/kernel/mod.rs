//! The kernel boundary: every helper call, atomic instruction and raw pointer.

#[macro_use]
pub mod global_fn;

mod atomic;
mod bytes;
mod ethernet;
mod frame;
mod helpers;
mod map;
mod route;
mod scratch;
mod skb;

pub use self::atomic::{add_traffic, atomic_add, atomic_or, atomic_take, compare_and_swap, fetch_add};
pub use self::bytes::Bytes;
pub use self::ethernet::{ETHER_TYPE, ETHER_TYPE_ARP, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHERNET_LEN};
pub use self::frame::{Frame, XdpBuffer};
pub use self::helpers::{boot_time, is_on, jiffies, opaque, random, receive_on, repeat};
pub use self::map::{EXISTS, element, for_each, lookup, lookup_recent, only, own_element, table};
pub use self::route::{Exit, Route};
pub use self::scratch::{Scratch, with_scratch};
pub use self::skb::Skb;
