//! What the table holds.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use crate::net::{Filter, Internal, Nonce, Port, Protocol};
use crate::wire::pcp::UnknownOption;

/// Names a mapping for as long as it lives, across restarts too. Later mappings have greater ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MappingId(pub u64);

/// An explicit or static mapping. Implicit ones live in the kernel alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub id: MappingId,
    pub protocol: Protocol,
    pub internal: Internal,
    /// On this gateway's WAN side.
    pub external: SocketAddr,
    /// How many consecutive ports, from `internal` and `external` up: more than one for a port set (RFC 7753).
    pub ports: NonZeroU16,
    /// Set for an outbound mapping made by PEER, which is one session with this remote peer (RFC 6887 §12).
    pub remote: Option<SocketAddr>,
    pub owner: Owner,
    pub description: String,
    pub wording: Option<Box<Wording>>,
    /// Empty admits every remote peer.
    pub filters: Vec<Filter>,
    /// A disabled mapping keeps its port and admits nothing.
    pub enabled: bool,
    /// When the lease ends; `None` lasts until deleted.
    pub expires: Option<Instant>,
    /// Present while the mapping is relayed to the next NAT.
    pub upstream: Option<UpstreamHalf>,
}

impl Mapping {
    /// The outermost endpoint known.
    pub fn public(&self) -> SocketAddr {
        self.upstream.and_then(|half| half.public).unwrap_or(self.external)
    }

    /// The internal and external endpoint of each port.
    pub fn pairs(&self) -> impl Iterator<Item = (Internal, SocketAddr)> + use<> {
        let Self { internal, external, .. } = *self;
        (internal.port.0..=u16::MAX).zip(external.port()..=u16::MAX).take(self.ports.get().into()).map(
            move |(inner, outer)| {
                (Internal { port: Port(inner), ..internal }, SocketAddr::new(external.ip(), outer))
            },
        )
    }

    /// The public port of each port.
    pub fn public_ports(&self) -> impl Iterator<Item = Port> + use<> {
        (self.public().port()..=u16::MAX).take(self.ports.get().into()).map(Port)
    }

    /// Whether the public port is the only one that its client can use.
    pub(super) fn is_bound_to_port(&self) -> bool {
        match self.owner {
            Owner::Pcp(pcp) => pcp.prefer_failure,
            Owner::NatPmp => false,
            Owner::Upnp | Owner::Static => true,
        }
    }

    pub fn names_remote_host(&self, name: &str) -> bool {
        let own = self.wording.as_ref().and_then(|wording| wording.remote_host.as_ref());
        own.is_some_and(|own| own.eq_ignore_ascii_case(name))
    }

    pub fn unknown_options(&self) -> &[UnknownOption] {
        self.wording.as_ref().map_or(&[], |wording| &wording.unknown_options)
    }

    /// What is left of the lease; `None` lasts until deleted.
    pub fn remaining(&self, now: Instant) -> Option<Duration> {
        self.expires.map(|at| at.saturating_duration_since(now))
    }
}

/// What a client wrote that forwarding has no use for, kept to be read back or to be repeated upstream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wording {
    /// The name that resolved to the internal host.
    pub client: Option<String>,
    /// The name that resolved to the filter's address.
    pub remote_host: Option<String>,
    /// The InternalPort of a mapping of every port.
    pub ignored_port: Option<Port>,
    /// A static mapping came from `mappings add`, and not from the configuration.
    pub added: bool,
    /// PORT_SET asked for parity.
    pub parity: bool,
    /// A PEER's IPv4 remote peer, as the client wrote it in the NAT64's prefix.
    pub embedded_remote: Option<SocketAddr>,
    /// PCP options that only the next NAT's server may know (RFC 7648 §3.4).
    pub unknown_options: Vec<UnknownOption>,
    /// What that server answered them with. Not stored.
    pub unknown_answers: Vec<UnknownOption>,
}

impl Wording {
    /// `None` if there is nothing to keep, as for most mappings.
    pub fn boxed(self) -> Option<Box<Self>> {
        (self != Self::default()).then(|| Box::new(self))
    }
}

/// The mechanism that made a mapping, and so the only one that may change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Upnp,
    Pcp(PcpOwner),
    NatPmp,
    Static,
}

/// What a PCP server must remember to check a renewal and to send an update (RFC 6887 §14.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PcpOwner {
    pub nonce: Nonce,
    /// Where the last request came from; not the internal host under THIRD_PARTY.
    pub client: SocketAddr,
    pub prefer_failure: bool,
}

/// The part of a mapping that lives on the next NAT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UpstreamHalf {
    /// A proxied request carries its client's nonce; `None` stands for the gateway's own.
    pub nonce: Option<Nonce>,
    /// What the client asked of the public endpoint.
    pub wish: Wish,
    /// What the upstream server assigned; `None` until it has.
    pub public: Option<SocketAddr>,
}

/// What a client would like the public endpoint to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wish {
    pub address: Option<IpAddr>,
    pub port: Option<Port>,
    /// Fail rather than assign anything else: PREFER_FAILURE, or UPnP's AddPortMapping.
    pub exact: bool,
}
