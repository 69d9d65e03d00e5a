//! IPv6 addresses, in network byte order.

use core::net::Ipv6Addr;

use zerocopy::{FromBytes, IntoBytes};

use crate::endpoint::Address;

pub const ICMPV6: u8 = 58;

#[derive(Clone, Copy, Debug, Default, Eq, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Address6(pub [u64; 2]);

impl Address6 {
    pub const UNSPECIFIED: Self = Self([0; 2]);

    /// From two halves in host byte order.
    pub const fn new(high: u64, low: u64) -> Self {
        Self([high.to_be(), low.to_be()])
    }

    /// The IPv4-mapped address (RFC 4291 §2.5.5.2).
    pub const fn mapped(address: Address) -> Self {
        Self::new(0, 0xffff << 32 | u32::from_be(address.0) as u64)
    }

    pub const fn high(&self) -> u64 {
        u64::from_be(self.0[0])
    }

    pub const fn low(&self) -> u64 {
        u64::from_be(self.0[1])
    }

    pub const fn is_multicast(&self) -> bool {
        self.high() >> 56 == 0xff
    }

    pub const fn is_link_local(&self) -> bool {
        self.high() >> 54 == 0xfe80 >> 6
    }
}

// By hand, because comparing arrays calls `memcmp`, which eBPF lacks.
impl PartialEq for Address6 {
    fn eq(&self, other: &Self) -> bool {
        self.0[0] == other.0[0] && self.0[1] == other.0[1]
    }
}

impl From<Ipv6Addr> for Address6 {
    fn from(address: Ipv6Addr) -> Self {
        Self::new((address.to_bits() >> 64) as u64, address.to_bits() as u64)
    }
}

impl From<Address6> for Ipv6Addr {
    fn from(address: Address6) -> Self {
        Self::from_bits(u128::from(address.high()) << 64 | u128::from(address.low()))
    }
}
