//! What front ends ask of the table, and what they hear back.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use super::{Mapping, MappingId, Owner, Wish, Wording};
use crate::net::{Filter, Host, Internal, Port, Protocol};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Makes a mapping, or renews or overwrites the one that the request names.
    Open(Request),
    /// Deletes the mapping of an internal endpoint, as PCP and NAT-PMP do. Having none is success.
    Close { protocol: Protocol, internal: Internal, owner: Owner, pinhole: bool },
    /// Deletes all of these at once. The front end has checked that its client may.
    CloseAll(Vec<MappingId>),
    /// Deletes a mapping for the administrator, and cuts its flows.
    Revoke(MappingId),
    /// Deletes all but the static mappings of a host, cuts their flows, and ends its hold-downs.
    Forget(Host),
    /// Asks upstream whether a public port is free, and keeps it for a minute if so. It opens nothing, so
    /// success is [`Done::Closed`].
    Probe { protocol: Protocol, host: Host, port: Port },
}

/// A request for a mapping.
///
/// PCP and NAT-PMP name a mapping by its internal endpoint. UPnP names it by its public port when the
/// wish is exact, and otherwise by its internal endpoint and filters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub protocol: Protocol,
    pub internal: Internal,
    /// Opens the IPv6 firewall, and translates nothing. An endpoint may have a NAT64 mapping beside it.
    pub pinhole: bool,
    pub wish: Wish,
    pub shape: Shape,
    pub owner: Owner,
    /// `None` keeps the description that the mapping has.
    pub description: Option<String>,
    pub wording: Option<Box<Wording>>,
    pub filters: Filters,
    pub enabled: bool,
    /// `None` lasts until deleted. The table bounds what PCP and NAT-PMP ask for.
    pub lease: Option<Duration>,
}

/// What kind of mapping is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// One port, or with [`Port::ALL`] every port that no other mapping has.
    Single,
    /// As many consecutive ports as can be had, up to `size` (RFC 7753). A request for an internal port
    /// that is part of a set renews that set.
    Set { size: NonZeroU16, parity: bool },
    /// The session with this remote peer (RFC 6887 §12). A wish binds a new one, and is otherwise ignored.
    Peer(SocketAddr),
}

/// How a request changes the set of admitted remote peers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Filters {
    Add(Vec<Filter>),
    Replace(Vec<Filter>),
}

/// The answer to a [`Command`]. Success means in force, on disk, and granted upstream.
pub type Outcome = Result<Done, Refusal>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Done {
    /// `lease` is what the client may be promised; `None` lasts until deleted.
    Opened { mapping: Box<Mapping>, lease: Option<Duration> },
    /// Outbound traffic keeps the mapping for `lingers` more (RFC 6887 §15).
    Closed { lingers: Duration },
}

/// Why a command changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// `policy.rules` forbid it, or the internal host is not one that may be mapped.
    Policy,
    /// An IPv6 host asks for what `[nat64]` or `[firewall6]` would give, and that is off.
    Ipv6NotServed,
    /// The mapping belongs to another nonce or mechanism, and has this long to live.
    NotOwner {
        remaining: Option<Duration>,
    },
    /// The exact wish is for a port that another UPnP mapping has.
    PortTaken,
    /// The exact wish is for a port that another mechanism, a flow or a local service has.
    PortTakenByOther,
    /// PCP's exact wish is for a port that `policy.rules` forbid.
    PortForbidden,
    /// The exact wish is for an address that this gateway does not have.
    AddressUnavailable,
    NoFreePort,
    /// The subscriber has no block of ports, and none is free.
    PoolExhausted,
    Quota,
    TooManyFilters,
    UnsupportedProtocol,
    /// The WAN has no address.
    NoExternalAddress,
    /// Too many requests are waiting.
    Busy,
    Kernel,
    Store,
    /// The upstream server answered with this PCP result code and lifetime.
    Upstream {
        result: u8,
        lifetime: Duration,
    },
    UpstreamSilent,
    /// What is relayed comes back to this gateway.
    Loop,
}

impl Refusal {
    /// The name under which the refusal is counted and logged.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Policy | Self::PortForbidden => "policy",
            Self::Ipv6NotServed => "ipv6_not_served",
            Self::NotOwner { .. } => "not_owner",
            Self::PortTaken | Self::PortTakenByOther => "port_taken",
            Self::AddressUnavailable => "address_unavailable",
            Self::NoFreePort => "no_free_port",
            Self::PoolExhausted => "pool_exhausted",
            Self::Quota => "quota",
            Self::TooManyFilters => "too_many_filters",
            Self::UnsupportedProtocol => "unsupported_protocol",
            Self::NoExternalAddress => "no_external_address",
            Self::Busy => "busy",
            Self::Kernel => "kernel_error",
            Self::Store => "store_error",
            Self::Upstream { .. } => "upstream_refused",
            Self::UpstreamSilent => "upstream_silent",
            Self::Loop => "relay_loop",
        }
    }
}
