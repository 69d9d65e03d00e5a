//! The vocabulary that every layer shares: protocols, ports, hosts and filters.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use gateway_common::uplink::MAX_UPLINKS;
use ipnet::IpNet;

/// An IANA protocol number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Protocol(pub u8);

impl Protocol {
    /// Every protocol, as in a DMZ mapping (RFC 6887 §11.1).
    pub const ALL: Self = Self(0);
    pub const ICMP: Self = Self(1);
    pub const TCP: Self = Self(6);
    pub const UDP: Self = Self(17);
    pub const ICMPV6: Self = Self(58);

    /// As listings name it.
    pub fn name(self) -> String {
        match self {
            Self::ICMP | Self::ICMPV6 => "icmp".to_owned(),
            other => other.to_string(),
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::ALL => f.write_str("all"),
            Self::TCP => f.write_str("tcp"),
            Self::UDP => f.write_str("udp"),
            Self(number) => number.fmt(f),
        }
    }
}

/// A transport port, in host byte order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(pub u16);

impl Port {
    /// Every port (RFC 6887 §11.1).
    pub const ALL: Self = Self(0);
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A host on the inside of the NAT.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host {
    /// The B4 whose tunnel the host sits behind; inner addresses overlap between B4s (RFC 6333 §6.6).
    pub tunnel: Option<Ipv6Addr>,
    pub address: IpAddr,
}

impl Host {
    /// Whether `other` is this host, or sits behind its tunnel.
    pub fn includes(self, other: Self) -> bool {
        self == other || other.tunnel.is_some_and(|b4| self == IpAddr::V6(b4).into())
    }

    /// Who this host's mappings count against.
    pub fn subscriber(self) -> Subscriber {
        Subscriber(match (self.tunnel, self.address) {
            (Some(b4), _) => b4.into(),
            // An IPv6 host picks addresses at will inside its /64.
            (None, IpAddr::V6(v6)) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
            (None, v4) => v4,
        })
    }
}

impl From<IpAddr> for Host {
    fn from(address: IpAddr) -> Self {
        Self { tunnel: None, address: address.to_canonical() }
    }
}

impl From<Ipv4Addr> for Host {
    fn from(address: Ipv4Addr) -> Self {
        IpAddr::V4(address).into()
    }
}

/// Names one of the gateway's uplinks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UplinkId(u8);

impl UplinkId {
    /// The uplink that `[wan]` describes.
    pub const FIRST: Self = Self(0);

    /// `[wan]` has the first place, and the `[[uplink]]` tables follow in the file's order.
    pub fn at(place: usize) -> Self {
        Self(place.min(MAX_UPLINKS - 1) as u8)
    }

    pub fn place(self) -> u8 {
        self.0
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The two ends of a B4's tunnel (RFC 6333).
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Tunnel {
    pub b4: Ipv6Addr,
    pub aftr: Ipv6Addr,
}

/// Who quotas count against: an IPv4 address, an IPv6 prefix, or a B4's tunnel address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Subscriber(pub IpAddr);

/// The inside end of a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Internal {
    pub host: Host,
    pub port: Port,
}

impl From<SocketAddr> for Internal {
    fn from(endpoint: SocketAddr) -> Self {
        Self { host: endpoint.ip().into(), port: Port(endpoint.port()) }
    }
}

impl Internal {
    pub fn endpoint(self) -> SocketAddr {
        SocketAddr::new(self.host.address, self.port.0)
    }
}

impl fmt::Display for Internal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.endpoint().fmt(f)
    }
}

/// Remote peers that a mapping admits (RFC 6887 §13.3; UPnP's RemoteHost).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Filter {
    pub prefix: IpNet,
    /// `None` admits every port.
    pub port: Option<Port>,
}

/// The secret that ties a PCP mapping to the client that made it (RFC 6887 §11.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nonce(pub [u8; 12]);

/// Whether the address can be that of one host on a network.
pub fn is_host(address: IpAddr) -> bool {
    !(address.is_unspecified()
        || address.is_loopback()
        || address.is_multicast()
        || address == Ipv4Addr::BROADCAST)
}

/// Whether remote hosts can reach this address without another NAT.
///
/// Documentation and benchmarking ranges count as public, so that labs work.
pub fn is_public(address: Ipv4Addr) -> bool {
    let shared = matches!(address.octets(), [100, 64..=127, ..]);
    let dslite = matches!(address.octets(), [192, 0, 0, 0..=7]);
    !(address.is_private() || address.is_link_local() || shared || dslite)
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => write!(f, "{}:{port}", self.prefix),
            None => self.prefix.fmt(f),
        }
    }
}
