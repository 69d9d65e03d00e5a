//! Netlink: links, addresses, routes and neighbours.

pub mod detour;
pub mod forwarding;
mod neighbours;
mod netdev;
mod netlink;
mod network;
mod offload;
mod read;
pub mod sysctl;
#[cfg(test)]
mod tests;
mod watcher;

pub use network::{Link, Network, Route, XdpFeatures};
pub use offload::{Offload, set_offload};
pub use read::read;
pub use watcher::{Change, Watcher};
