//! What the daemon tells its administrator, and the control socket's client.

mod client;
pub mod dhcp;
mod events;
mod messages;
pub mod metrics;
pub mod page;
mod public;
mod query;
mod selection;
mod sessions;

pub use client::{NoDaemon, PATIENCE, Pages, ask, socket_path};
pub use events::{Decision, DropEvent, Event, EventKind, RequestEvent, Subject};
pub use messages::{
    Failover, FirewallState, FirewallStatus, Forgotten, MappingRow, NewMapping, Present, PublicPort, Reloads,
    ServerSource, Source, Status, Trouble, UplinkStatus, UpstreamState, UpstreamStatus,
};
pub use public::{PublicSource, StunStatus};
pub use query::Query;
pub use selection::Selection;
pub use sessions::SessionRow;
