//! What the labs of a line share: `home` has a NAT, and between it and `carrier` there is IPv6 alone.

use std::net::Ipv6Addr;

use super::{CLIENT, HOME_LAN, Topology};

/// The carrier's address on the access link.
pub const CARRIER_LAN6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xacce, 0, 0, 0, 0, 1);
/// The address of `home` on the access link.
pub const HOME_WAN6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xacce, 0, 0, 0, 0, 2);

impl Topology {
    /// Adds a home network whose one host has the address of `client`, and whose gateway is on the access link.
    pub(super) fn with_premises(self, host: &str, gateway: &str, wan: Ipv6Addr) -> Self {
        let link = format!("{gateway}-lan");
        self.plug(&link, host, "eth0", &[&format!("{CLIENT}/24")])
            .route(host, "0.0.0.0/0", HOME_LAN)
            .plug(&link, gateway, "lan", &[&format!("{HOME_LAN}/24")])
            .plug("access", gateway, "wan", &[&format!("{wan}/64")])
            .route(gateway, "::/0", CARRIER_LAN6)
    }
}
