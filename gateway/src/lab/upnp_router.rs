//! The `upnp-router` lab: the gateway is behind a provider's router, which serves UPnP alone.

use std::net::Ipv4Addr;

use super::{Scenario, Topology};

pub const ROUTER_LAN: Ipv4Addr = Ipv4Addr::new(192, 168, 0, 1);
/// The gateway's WAN address, on the router's LAN.
pub const BEHIND_ROUTER: Ipv4Addr = Ipv4Addr::new(192, 168, 0, 2);

impl Topology {
    /// `client`, `home`, `router`, `remote`. A second portgate plays the router, so that the lab needs no other program.
    pub fn upnp_router() -> Self {
        Scenario::UpnpRouter.as_written()
    }
}
