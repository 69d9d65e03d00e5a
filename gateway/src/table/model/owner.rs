//! Who made a mapping, and what only that mechanism knows of it.

use std::net::SocketAddr;

use crate::net::{Nonce, Port};
use crate::wire::pcp::UnknownOption;

/// The mechanism that made a mapping, and so the only one that may change it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Owner {
    Upnp(UpnpData),
    Pcp(PcpData),
    NatPmp,
    /// A `[[forward]]` table.
    Configured,
    /// `portgate mappings add`.
    Added,
}

/// The way in which a mapping was asked for. Those that can least do with another public port come first, so that the
/// owner of a joint mapping speaks for all of its leases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mechanism {
    Static,
    Upnp,
    Pcp,
    NatPmp,
}

impl Owner {
    /// A control point that wrote only addresses.
    pub const UPNP: Self = Self::Upnp(UpnpData::NONE);

    pub fn mechanism(&self) -> Mechanism {
        match self {
            Self::Upnp(_) => Mechanism::Upnp,
            Self::Pcp(_) => Mechanism::Pcp,
            Self::NatPmp => Mechanism::NatPmp,
            Self::Configured | Self::Added => Mechanism::Static,
        }
    }

    pub fn upnp(&self) -> Option<&UpnpData> {
        if let Self::Upnp(data) = self { Some(data) } else { None }
    }

    pub fn pcp(&self) -> Option<&PcpData> {
        if let Self::Pcp(data) = self { Some(data) } else { None }
    }

    pub fn is_upnp(&self) -> bool {
        matches!(self, Self::Upnp(_))
    }

    /// Whether the mapping is the administrator's, which rules and quotas do not bind.
    pub fn is_static(&self) -> bool {
        matches!(self, Self::Configured | Self::Added)
    }

    /// Whether the client is told its port at each renewal, and so can follow a change: PCP and NAT-PMP.
    pub fn is_told_its_port(&self) -> bool {
        matches!(self, Self::Pcp(_) | Self::NatPmp)
    }

    /// Whether the public port is the only one that the client can use.
    pub fn is_bound_to_port(&self) -> bool {
        !self.is_told_its_port() || self.pcp().is_some_and(|pcp| pcp.prefer_failure)
    }

    /// The name that a control point gave as its RemoteHost.
    pub fn remote_host_name(&self) -> Option<&str> {
        self.upnp()?.remote_host_name.as_deref()
    }

    pub fn names_remote_host(&self, name: &str) -> bool {
        self.remote_host_name().is_some_and(|own| own.eq_ignore_ascii_case(name))
    }

    pub fn unknown_options(&self) -> &[UnknownOption] {
        self.pcp().map_or(&[], |pcp| &pcp.unknown_options)
    }
}

/// What a control point wrote that forwarding has no use for, and that it expects to read back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpnpData {
    /// The name that resolved to the internal host.
    pub client_name: Option<String>,
    /// The name that resolved to the filter's address.
    pub remote_host_name: Option<String>,
    /// The InternalPort of a mapping of every port.
    pub ignored_port: Option<Port>,
}

impl UpnpData {
    pub const NONE: Self = Self { client_name: None, remote_host_name: None, ignored_port: None };
}

/// What a PCP server must remember to check a renewal, to send an update (RFC 6887 §14.2), and to relay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PcpData {
    pub nonce: Nonce,
    /// Where the last request came from; not the internal host under THIRD_PARTY.
    pub client: SocketAddr,
    /// THIRD_PARTY named another address of the client's own host. This is not stored.
    pub names_sibling: bool,
    pub prefer_failure: bool,
    /// PORT_SET asked for parity.
    pub parity: bool,
    /// A PEER's IPv4 remote peer, as the client wrote it in the NAT64's prefix.
    pub embedded_remote: Option<SocketAddr>,
    /// Options that only the next NAT's server may know (RFC 7648 §3.4).
    pub unknown_options: Vec<UnknownOption>,
    /// What that server answered them with. These are not stored.
    pub unknown_answers: Vec<UnknownOption>,
}

impl PcpData {
    /// Stands for the nonce of a mapping that was saved from the kernel. Any request of its host replaces it.
    pub const LOST_NONCE: Nonce = Nonce(*b"\0lost nonce\0");

    /// A request that had no options.
    pub fn new(nonce: Nonce, client: SocketAddr) -> Self {
        Self {
            nonce,
            client,
            names_sibling: false,
            prefer_failure: false,
            parity: false,
            embedded_remote: None,
            unknown_options: Vec::new(),
            unknown_answers: Vec::new(),
        }
    }
}
