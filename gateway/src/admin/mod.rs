//! What the daemon tells its administrator, and the control socket's client.

mod client;
pub mod dhcp;
mod messages;

pub use client::{NoDaemon, PATIENCE, ask, socket_path};
pub use messages::{
    Forgotten, MappingRow, Query, Reloads, ServerSource, Status, UpstreamState, UpstreamStatus,
};
