//! What front ends ask of the table.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use super::mapping::{Mapping, MappingId};
use super::outcome::Refusal;
use super::owner::{Mechanism, Owner};
use super::suggestion::Suggestion;
use super::target::{Extent, Kind};
use crate::net::{Filter, Host, Internal, Port, Protocol};

/// The most filters that one mapping can have.
pub const MAX_FILTERS: usize = 16;

/// Matches an [`Outcome`](super::Outcome) to its [`Command`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(in crate::table) u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Makes a mapping, or renews or overwrites the one that the request names.
    Open(Request),
    /// Ends the owner's lease on the mapping of an internal endpoint, as PCP and NAT-PMP do. Having none is success.
    Close { protocol: Protocol, internal: Internal, owner: Owner, kind: Kind },
    /// Ends one mechanism's leases on all of these at once. The front end has checked that its client may.
    EndLeases(Mechanism, Vec<MappingId>),
    /// Deletes all of these at once, whoever holds them.
    CloseAll(Vec<MappingId>),
    /// Deletes a mapping for the administrator, and cuts its flows.
    Revoke(MappingId),
    /// Deletes all but the static mappings of a host, cuts their flows, and ends its hold-downs.
    Forget(Host),
    /// Asks upstream whether a public port is free, and keeps it for a minute if so. It opens nothing, so
    /// success is [`Done::Closed`](super::Done::Closed).
    Probe { protocol: Protocol, host: Host, port: Port },
}

/// A request for a mapping.
///
/// PCP and NAT-PMP name a mapping by its internal endpoint. UPnP names it by its public port when the
/// suggestion is exact, and otherwise by its internal endpoint and filters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub protocol: Protocol,
    pub internal: Internal,
    pub kind: Kind,
    pub suggestion: Suggestion,
    pub shape: Shape,
    pub owner: Owner,
    /// `None` keeps the description that the mapping has.
    pub description: Option<String>,
    pub filters: Filters,
    pub enabled: bool,
    /// `None` lasts until deleted. The table bounds what PCP and NAT-PMP ask for.
    pub lease: Option<Duration>,
}

impl Request {
    /// What a new mapping opens to begin with. A port set then grows.
    pub fn first_extent(&self) -> Extent {
        match self.shape {
            Shape::Peer(remote) => Extent::Peer(remote),
            Shape::Range(count) => Extent::Range(count),
            Shape::Single | Shape::Set { .. } if self.internal.port == Port::ALL => Extent::AllPorts,
            Shape::Single | Shape::Set { .. } => Extent::ONE_PORT,
        }
    }

    /// Whether it has the mapping's RemoteHost. A name stays the same RemoteHost when its address changes.
    pub fn has_remote_host_of(&self, mapping: &Mapping) -> bool {
        mapping.filters == self.filters.applied_to(&[])
            || self.owner.remote_host_name().is_some_and(|name| mapping.owner.names_remote_host(name))
    }
}

/// How much is asked for. What is granted is an [`Extent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// One port, or with [`Port::ALL`] every port that no other mapping has.
    Single,
    /// As many consecutive ports as can be had, up to `size` (RFC 7753). A request for an internal port
    /// that is part of a set renews that set.
    Set { size: NonZeroU16, parity: bool },
    /// Exactly so many consecutive ports, for the administrator.
    Range(NonZeroU16),
    /// The session with this remote peer (RFC 6887 §12). A suggestion binds a new one, and is otherwise ignored.
    Peer(SocketAddr),
}

/// How a request changes the set of admitted remote peers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Filters {
    Add(Vec<Filter>),
    Replace(Vec<Filter>),
}

impl Filters {
    pub fn applied_to(&self, current: &[Filter]) -> Vec<Filter> {
        let mut filters = match self {
            Self::Add(added) => [current, added].concat(),
            Self::Replace(all) => all.clone(),
        };
        filters.sort_unstable();
        filters.dedup();
        filters
    }
}

/// Refuses more filters than one mapping can have.
pub fn bounded(filters: Vec<Filter>) -> Result<Vec<Filter>, Refusal> {
    if filters.len() > MAX_FILTERS { Err(Refusal::TooManyFilters) } else { Ok(filters) }
}

/// What becomes of a released mapping's flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// No new peer is admitted. Flows with outbound traffic go on, as those of an implicit mapping.
    Drain,
    /// Every flow stops at once.
    Cut,
}
