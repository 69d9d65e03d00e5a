//! The `siit` lab: `client` is a server with IPv6 alone, which `home` publishes to `remote` under an IPv4 address.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Scenario, Topology};

pub const SIIT_PREFIX: &str = "2001:db8:100::/40";
/// What the explicit address mapping makes of [`CLIENT6`](super::CLIENT6).
pub const PUBLISHED: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 16);

/// The address under [`SIIT_PREFIX`], which leaves out bits 64 to 71 (RFC 6052 §2.2).
pub fn under_siit_prefix(address: Ipv4Addr) -> Ipv6Addr {
    let [a, b, c, d] = address.octets();
    [0x20, 0x01, 0x0d, 0xb8, 0x01, a, b, c, 0, d, 0, 0, 0, 0, 0, 0].into()
}

impl Topology {
    /// `client`, `home`, `remote`.
    pub fn siit() -> Self {
        Scenario::Siit.as_written()
    }
}
