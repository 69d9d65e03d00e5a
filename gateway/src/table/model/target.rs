//! The kind of a mapping: what it opens, and how much of it.

use std::net::{SocketAddr, SocketAddrV4};
use std::num::NonZeroU16;

use crate::net::{Internal, UplinkId};

/// What a request asks to have opened. An IPv6 endpoint may have a mapping of each kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// A port of a NAT, be it this gateway's or only the next one's.
    #[default]
    Nat,
    /// The IPv6 firewall.
    Pinhole,
}

/// What a mapping holds on this gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// A port of this gateway's NAT.
    Nat { uplink: UplinkId, external: SocketAddrV4 },
    /// An opening in the IPv6 firewall (RFC 6092 §3.4). It takes no port, and no NAT above hears of it.
    Pinhole,
    /// Nothing. This gateway has no NAT, so only the next one holds a port (RFC 6970 §5.4).
    Untranslated,
}

impl Target {
    /// A port on the first uplink, or on one that does not matter.
    pub fn nat(external: SocketAddrV4) -> Self {
        Self::Nat { uplink: UplinkId::FIRST, external }
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::Nat { .. } | Self::Untranslated => Kind::Nat,
            Self::Pinhole => Kind::Pinhole,
        }
    }

    /// The endpoint on this gateway's NAT, if it has one.
    pub fn on_nat(self) -> Option<SocketAddrV4> {
        match self {
            Self::Nat { external, .. } => Some(external),
            Self::Pinhole | Self::Untranslated => None,
        }
    }

    /// How `internal` appears on this gateway's WAN side.
    pub fn external(self, internal: Internal) -> SocketAddr {
        self.on_nat().map_or(internal.endpoint(), SocketAddr::V4)
    }

    /// The same target on another port. Only a NAT has a port of its own to change.
    pub fn with_port(mut self, port: u16) -> Self {
        if let Self::Nat { external, .. } = &mut self {
            external.set_port(port);
        }
        self
    }
}

/// How much a mapping opens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    /// So many consecutive ports: more than one for a port set (RFC 7753).
    Ports(NonZeroU16),
    /// So many consecutive ports of a forward. They are one entry in the kernel, and flows may still use them.
    Range(NonZeroU16),
    /// Every port that no other mapping has (RFC 6887 §11.1). The mapping's own ports are zero.
    AllPorts,
    /// One outbound session with this remote peer, made by PEER (RFC 6887 §12).
    Peer(SocketAddr),
}

impl Extent {
    pub const ONE_PORT: Self = Self::Ports(NonZeroU16::MIN);

    /// How many port numbers it names.
    pub fn width(self) -> NonZeroU16 {
        match self {
            Self::Ports(count) | Self::Range(count) => count,
            Self::AllPorts | Self::Peer(_) => NonZeroU16::MIN,
        }
    }
}
