//! Netlink: links, addresses, routes and neighbours.

pub mod forwarding;
mod neighbours;
mod netdev;
mod netlink;
mod network;
mod read;
#[cfg(test)]
mod tests;
mod watcher;

pub use network::{Link, Network, Route, XdpFeatures};
pub use read::read;
pub use watcher::{Change, Watcher};
