//! IPv4 addresses that stand in for hosts which have none, or none of their own.
//!
//! An IPv6 host, or a host behind a B4, gets an address from a reserved range while it has mappings. To
//! the NAT it is then an IPv4 host like any other, and the fast path's keys stay small. Such an address
//! never leaves the gateway.

use core::net::{Ipv4Addr, Ipv6Addr};

use zerocopy::{FromBytes, IntoBytes};

use crate::endpoint::Address;
use crate::ipv6::Address6;
use crate::{Shared, Tick};

/// The gateway's own address in the range, which is part of the reserved 240.0.0.0/4.
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(252, 0, 0, 1);
pub const PREFIX_LEN: u8 = 7;
const MASK: u32 = !(u32::MAX >> PREFIX_LEN);

impl Address {
    pub fn is_stand_in(self) -> bool {
        self.0 & MASK.to_be() == (GATEWAY.to_bits() & MASK).to_be()
    }

    /// A stand-in address that is not the range's first or last, nor the gateway's.
    pub fn stand_in(random: u32) -> Self {
        Self((GATEWAY.to_bits() + 1 + random % (!MASK - 2)).to_be())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Kind(u32);

impl Kind {
    pub const IPV6_HOST: Self = Self(0);
    /// An IPv4 host behind a B4.
    pub const TUNNELLED_HOST: Self = Self(1);
    /// A /64 or a B4. It has a stand-in too, under which its hosts' quotas are counted.
    pub const SUBSCRIBER: Self = Self(2);
    /// An IPv4 host on a LAN, which has no stand-in.
    pub const IPV4_HOST: Self = Self(3);
}

/// Whom an address stands in for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Identity {
    pub ipv6: Address6,
    pub inner: Address,
    pub kind: Kind,
}

impl Identity {
    pub fn ipv6_host(ipv6: Address6) -> Self {
        Self { ipv6, inner: Address::UNSPECIFIED, kind: Kind::IPV6_HOST }
    }

    pub fn tunnelled_host(b4: Address6, inner: Address) -> Self {
        Self { ipv6: b4, inner, kind: Kind::TUNNELLED_HOST }
    }

    /// An IPv6 host picks addresses at will inside its /64.
    pub fn subscriber(&self) -> Self {
        let low = if self.kind == Kind::IPV6_HOST { 0 } else { self.ipv6.0[1] };
        Self { ipv6: Address6([self.ipv6.0[0], low]), inner: Address::UNSPECIFIED, kind: Kind::SUBSCRIBER }
    }

    pub fn ipv6(&self) -> Ipv6Addr {
        self.ipv6.into()
    }
}

/// The value under a stand-in address.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct StandIn {
    pub identity: Identity,
    /// The stand-in of a host's subscriber.
    pub subscriber: Address,
    /// A host's sessions and mappings, or a subscriber's hosts.
    pub uses: Shared<i32>,
    /// It stays until then even if nothing uses it.
    pub kept_until: Shared<Tick>,
    pub padding: u32,
}

impl StandIn {
    pub fn is_spent(&self, now: Tick) -> bool {
        self.uses.get() <= 0 && self.kept_until.get() <= now
    }
}
