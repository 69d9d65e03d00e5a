//! What each internal host has sent and received, apart from what its sessions still hold.

use zerocopy::{FromBytes, IntoBytes};

use crate::endpoint::Address;
use crate::ipv6::Address6;
use crate::session::{Direction, Traffic};
use crate::stand_in::{Identity, Kind};
use crate::{Shared, Tick};

impl Identity {
    /// Names a host that needs no stand-in, as the key of its [`Usage`].
    pub fn ipv4_host(address: Address) -> Self {
        Self { ipv6: Address6::UNSPECIFIED, inner: address, kind: Kind::IPV4_HOST }
    }
}

/// The traffic of both directions.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Exchange {
    pub sent: Traffic,
    pub received: Traffic,
}

impl Exchange {
    #[inline(always)]
    pub fn of(&self, direction: Direction) -> &Traffic {
        if direction == Direction::OUTBOUND { &self.sent } else { &self.received }
    }
}

/// The traffic of a host's ended sessions, and that which has no session.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Usage {
    pub traffic: Exchange,
    /// When it was last added to.
    pub used_at: Shared<Tick>,
    pub padding: u32,
}
