//! What the daemon tells its administrator, and the control socket's client.

mod client;
mod messages;

pub use client::{ask, socket_path};
pub use messages::{MappingRow, Query, Status, UpstreamState, UpstreamStatus};
