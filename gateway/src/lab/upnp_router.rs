//! The `upnp-router` lab: the gateway is behind a provider's router, which serves UPnP alone.

use std::net::Ipv4Addr;

use super::Topology;

pub const ROUTER_LAN: Ipv4Addr = Ipv4Addr::new(192, 168, 0, 1);
/// The gateway's WAN address, on the router's LAN.
pub const BEHIND_ROUTER: Ipv4Addr = Ipv4Addr::new(192, 168, 0, 2);

impl Topology {
    /// `client`, `home`, `router`, `remote`. A second portgate plays the router, so that the lab needs no other program.
    pub fn upnp_router() -> Self {
        Self::new()
            .with_home_network()
            .plug("access", "home", "wan", &[&format!("{BEHIND_ROUTER}/24")])
            .plug("access", "router", "lan", &[&format!("{ROUTER_LAN}/24")])
            .route("home", "0.0.0.0/0", ROUTER_LAN)
            .with_internet_behind("router")
            .gateway("router", "wan", &["lan"])
            .config("router", "pcp.enabled = false\npcp.natpmp = false")
            .gateway("home", "wan", &["lan"])
            .config("home", "upstream.protocols = ['pcp', 'natpmp', 'upnp']")
    }
}
