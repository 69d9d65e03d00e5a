//! The UPnP Internet Gateway Device: discovery, descriptions, control and eventing. No I/O and no clock.
//!
//! "UDA" is the UPnP Device Architecture 1.1. Bare section numbers are those of WANIPConnection:2.

mod access;
mod arguments;
mod connection;
mod control;
mod device;
mod discovery;
mod entry;
mod events;
mod fault;
mod gena;
mod http;
mod listing;
mod mappings;
mod names;
mod pinholes;
mod schema;
mod services;
mod state;
#[cfg(test)]
mod tests;
mod version;

pub use control::{Context, Counter, Invocation, Step};
pub use device::Device;
pub use discovery::{Delivery, Discovery, answering_address, served_addresses};
pub use events::{Publisher, Source, Subscriptions, UpdateId};
pub use gena::{Callback, Event, Request as SubscriptionRequest, Sid};
pub use http::{MAX_BODY, Reply, Route, route};
pub use listing::Listings;
pub use names::{Lookup, LookupError, Resolved};
pub use state::Connection;
