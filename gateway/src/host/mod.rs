//! Netlink: links, addresses, routes and neighbours.

mod network;

pub use network::{Link, Network, Route, XdpFeatures};
