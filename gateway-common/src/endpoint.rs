//! Addresses, ports and endpoints, in network byte order.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

pub const ANY_PROTOCOL: u8 = 0;
pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// An ICMP query's identifier serves as its port.
pub const fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | ICMP)
}

/// An IPv4 address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Address(pub u32);

impl Address {
    pub const UNSPECIFIED: Self = Self(0);
    pub const BROADCAST: Self = Self(u32::MAX);

    /// Whether it names a group or everyone, and so is never routed to a host.
    pub fn is_multicast_or_broadcast(self) -> bool {
        let address = Ipv4Addr::from(self);
        address.is_multicast() || address.is_broadcast()
    }
}

impl From<Ipv4Addr> for Address {
    fn from(address: Ipv4Addr) -> Self {
        Self(address.to_bits().to_be())
    }
}

impl From<Address> for Ipv4Addr {
    fn from(address: Address) -> Self {
        Self::from_bits(u32::from_be(address.0))
    }
}

/// A TCP or UDP port, or an ICMP query's identifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Port(pub u16);

impl Port {
    pub const ANY: Self = Self(0);

    pub const fn new(number: u16) -> Self {
        Self(number.to_be())
    }

    pub const fn number(self) -> u16 {
        u16::from_be(self.0)
    }
}

/// An IPv4 transport endpoint. An external one is the key of its mapping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Endpoint {
    pub address: Address,
    pub port: Port,
    pub protocol: u8,
    padding: u8,
}

impl Endpoint {
    pub const fn new(protocol: u8, address: Address, port: Port) -> Self {
        Self { address, port, protocol, padding: 0 }
    }

    /// PCP's own ports are never mapped (RFC 6887 §11.3).
    pub const fn is_pcp(&self) -> bool {
        self.protocol == UDP && matches!(self.port.number(), 5350 | 5351)
    }
}

impl From<Endpoint> for SocketAddrV4 {
    fn from(endpoint: Endpoint) -> Self {
        Self::new(endpoint.address.into(), endpoint.port.number())
    }
}

/// The inside end of a mapping, in any family.
///
/// | Host | `ipv6` | `endpoint.address` |
/// |---|---|---|
/// | IPv4 | zero | the host |
/// | IPv6 | the host | zero |
/// | IPv4 behind a B4 | the B4 | the host |
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(8))]
pub struct Internal {
    ipv6: [u64; 2],
    pub endpoint: Endpoint,
}

impl Internal {
    pub fn new(ipv6: Option<Ipv6Addr>, endpoint: Endpoint) -> Self {
        let bits = ipv6.map_or(0, Ipv6Addr::to_bits);
        Self { ipv6: [((bits >> 64) as u64).to_be(), (bits as u64).to_be()], endpoint }
    }

    pub fn ipv6(&self) -> Option<Ipv6Addr> {
        let [high, low] = self.ipv6.map(|half| u128::from(u64::from_be(half)));
        Some(Ipv6Addr::from_bits(high << 64 | low)).filter(|address| !address.is_unspecified())
    }

    pub fn same_host(&self, other: &Self) -> bool {
        self.ipv6[0] == other.ipv6[0]
            && self.ipv6[1] == other.ipv6[1]
            && self.endpoint.address == other.endpoint.address
    }
}

// By hand, because comparing arrays calls `memcmp`, which eBPF lacks.
impl PartialEq for Internal {
    fn eq(&self, other: &Self) -> bool {
        self.same_host(other) && self.endpoint == other.endpoint
    }
}

impl From<Endpoint> for Internal {
    fn from(endpoint: Endpoint) -> Self {
        Self { ipv6: [0; 2], endpoint }
    }
}
