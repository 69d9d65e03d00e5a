//! Addresses, ports and endpoints, in network byte order.

use core::net::{Ipv4Addr, SocketAddrV4};

use zerocopy::{FromBytes, IntoBytes};

pub const ANY_PROTOCOL: u8 = 0;
pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// An ICMP query's identifier serves as its port.
pub const fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | ICMP)
}

/// An IPv4 address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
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

    pub fn same_host(&self, other: &Self) -> bool {
        self.address == other.address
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
