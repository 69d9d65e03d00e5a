//! The `uplinks` lab: the `home` lab with a second uplink, `lte`, which stands by.

use std::net::Ipv4Addr;

use super::Topology;

/// The gateway's address on its second uplink.
pub const LTE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
/// The router beyond that uplink, which is `remote` again.
pub const LTE_ROUTER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 10);
/// An address of `remote`'s that only a default route leads to, by either uplink.
pub const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

impl Topology {
    /// `client`, `home`, `remote`. `remote` answers each of the gateway's addresses by the link that has it.
    pub fn uplinks() -> Self {
        Self::home()
            .plug("mobile", "home", "lte", &[&format!("{LTE}/24")])
            .plug("mobile", "remote", "eth1", &[&format!("{LTE_ROUTER}/24"), &format!("{SERVER}/32")])
            .standby_route("home", "0.0.0.0/0", LTE_ROUTER)
            .config("home", "[[uplink]]\ninterface = 'lte'")
    }
}
