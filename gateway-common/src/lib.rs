//! What the daemon and the eBPF programs must agree on: map layouts, drop reasons and arithmetic.
//!
//! Addresses and ports are kept as they lie in a packet, in network byte order. No layout has implicit
//! padding, because the kernel hashes and compares keys byte by byte.
#![no_std]

pub mod checksum;
pub mod control;
pub mod counters;
pub mod dslite;
pub mod endpoint;
pub mod firewall6;
pub mod icmp64;
pub mod ipv6;
pub mod mapping;
pub mod monitor;
pub mod nat64;
pub mod pool;
pub mod port_set;
pub mod session;
pub mod settings;
mod shared;
pub mod stand_in;

pub use shared::{Plain, Shared};

/// Raised whenever a pinned map changes its layout or meaning.
///
/// Entries are carried over by themselves if a value only gains fields at its end, for which zero is right.
/// Any other change needs a conversion in the daemon's `datapath::handover`.
pub const LAYOUT_VERSION: u32 = 1;

/// A time or a span on the data path's clock, which counts in steps of 0.1 to 0.2 s.
///
/// The clock starts when the maps are made, and 32 bits last it more than 13 years.
pub type Tick = u32;

/// A time that the clock does not reach.
pub const NEVER: Tick = Tick::MAX;
