//! What the programs note of a port that is flooded with visitors, for the daemon to report.

use zerocopy::{FromBytes, IntoBytes};

use crate::endpoint::{Address, Endpoint, Port};
use crate::ipv6::Address6;
use crate::{Shared, Tick};

/// The most floods that are noted at one time.
pub const MAX_FLOODS: u32 = 256;

/// An external endpoint of the NAT, or else an endpoint of a host behind the IPv6 firewall.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct FloodKey {
    /// Unspecified for the NAT.
    pub host: Address6,
    /// Its port is [`Port::ANY`] for a mapping or a pinhole of every port.
    pub endpoint: Endpoint,
}

impl FloodKey {
    pub const fn nat(external: Endpoint) -> Self {
        Self { host: Address6::UNSPECIFIED, endpoint: external }
    }

    pub const fn firewall6(protocol: u8, host: Address6, port: Port) -> Self {
        Self { host, endpoint: Endpoint::new(protocol, Address::UNSPECIFIED, port) }
    }
}

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Flood {
    /// The new flows that have come since it was noticed, whether they got a session or not.
    pub flows: Shared<u64>,
    pub began: Tick,
    pub last_seen: Shared<Tick>,
}
