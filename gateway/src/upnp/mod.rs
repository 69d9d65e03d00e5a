//! The UPnP Internet Gateway Device: discovery, descriptions and control. No I/O and no clock.
//!
//! "UDA" is the UPnP Device Architecture 1.1. Bare section numbers are those of WANIPConnection:2.

mod access;
mod arguments;
mod connection;
mod control;
mod device;
mod discovery;
mod fault;
mod http;
mod listing;
mod mappings;
mod schema;
mod services;
#[cfg(test)]
mod tests;
mod version;

pub use connection::Connection;
pub use control::{Context, Counter, Invocation, Step};
pub use device::Device;
pub use discovery::{Delivery, Discovery, answering_address};
pub use http::{MAX_BODY, Reply, Route, route};
pub use listing::Listings;
