//! The `firewall6` lab: the `home` lab with IPv6 as well, which is routed and not translated.

use std::net::Ipv6Addr;

use super::{CLIENT, CLIENT6, HOME_LAN, HOME_LAN6, PUBLIC, REMOTE, Topology};

/// The gateway's own address on the Internet.
pub const PUBLIC6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xe, 0, 0, 0, 0, 1);
pub const REMOTE6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xe, 0, 0, 0, 0, 0x10);
const DELEGATED: &str = "2001:db8:1::/48";

impl Topology {
    /// `client`, `home`, `remote`. `remote` has a route to `client`, so only the firewall is in its way.
    pub fn firewall6() -> Self {
        let mut topology = Self::new();
        for (network, host, interface, ipv4, ipv6) in [
            ("lan", "client", "eth0", CLIENT, CLIENT6),
            ("lan", "home", "lan", HOME_LAN, HOME_LAN6),
            ("internet", "home", "wan", PUBLIC, PUBLIC6),
            ("internet", "remote", "eth0", REMOTE, REMOTE6),
        ] {
            topology =
                topology.plug(network, host, interface, &[&format!("{ipv4}/24"), &format!("{ipv6}/64")]);
        }
        topology
            .route("client", "0.0.0.0/0", HOME_LAN)
            .route("client", "::/0", HOME_LAN6)
            .route("home", "0.0.0.0/0", REMOTE)
            .route("home", "::/0", REMOTE6)
            .route("remote", DELEGATED, PUBLIC6)
            .gateway("home", "wan", &["lan"])
            .config("home", "firewall6.enabled = true")
    }
}
