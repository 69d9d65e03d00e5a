//! The `uplinks` lab: the `home` lab with a second uplink, `lte`, which stands by.

use std::net::Ipv4Addr;

use super::{Scenario, Topology};

/// The gateway's address on its second uplink.
pub const LTE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
/// The router beyond that uplink, which is `remote` again.
pub const LTE_ROUTER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 10);
/// An address of `remote`'s that only a default route leads to, by either uplink.
pub const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

impl Topology {
    /// `client`, `home`, `remote`. `remote` answers each of the gateway's addresses by the link that has it.
    pub fn uplinks() -> Self {
        Scenario::Uplinks.as_written()
    }
}
