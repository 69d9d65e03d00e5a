//! The `nat64` lab: `client` has IPv6 alone, and `remote` IPv4 alone.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Scenario, Topology};

pub const CLIENT6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0x10);
pub const HOME_LAN6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1);

/// The address under the well-known prefix.
pub fn embedded(address: Ipv4Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(0x0064_ff9b << 96 | u128::from(address.to_bits()))
}

impl Topology {
    /// `client`, `home`, `remote`.
    pub fn nat64() -> Self {
        Scenario::Nat64.as_written()
    }

    /// Adds a host that has IPv6 alone, in the home network's /64.
    pub fn lan_host6(self, host: &str, address: Ipv6Addr) -> Self {
        self.plug("lan", host, "eth0", &[&format!("{address}/64")]).route(host, "::/0", HOME_LAN6)
    }
}
