//! The `firewall6` lab: the `home` lab with IPv6 as well, which is routed and not translated.

use std::net::Ipv6Addr;

use super::{Scenario, Topology};

/// The gateway's own address on the Internet.
pub const PUBLIC6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xe, 0, 0, 0, 0, 1);
pub const REMOTE6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xe, 0, 0, 0, 0, 0x10);

impl Topology {
    /// `client`, `home`, `remote`. `remote` has a route to `client`, so only the firewall is in its way.
    pub fn firewall6() -> Self {
        Scenario::Firewall6.as_written()
    }
}
