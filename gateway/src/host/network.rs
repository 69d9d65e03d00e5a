//! The host's network, as netlink last reported it.
//!
//! The routing tables may be huge, so it holds only a few of their routes. [`Network::routes_to`] asks for any other.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

use super::bridge::BridgeVlans;
use super::fib::Fib;
use super::tc::TrafficControl;
use super::{Membership, Offloads, Provisions, Redirection, Route, Upper};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    pub links: Vec<Link>,
    /// The default routes of the main table, lowest metric first. Of IPv6's, only each link's best is certain to be here.
    pub routes: Vec<Route>,
    /// Whether a routing rule looks at a packet's mark.
    pub routes_by_mark: bool,
    /// The IPv4 default routes of the tables that only routing rules lead to.
    pub policy_routes: Vec<Route>,
    /// The IPv4 prefixes that are the host's own, each with the link that has it.
    pub local_routes: Vec<Route>,
    /// Those of them that belong to no address, as the kernel last listed them.
    pub added_local_routes: Vec<Route>,
    /// The uplinks' routes that bear on the source address. The daemon's survey finds them, and a reading does not.
    pub source_routes: Vec<Route>,
    /// The link by which the host's own packets leave for the Internet, by its rules and routes.
    pub default_link: Option<u32>,
    pub redirections: Vec<Redirection>,
    /// They are kept in `run_dir`, so a reading leaves them empty.
    pub provisions: Provisions,
    pub fib: Fib,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub alias: Option<String>,
    /// Up, with a carrier.
    pub up: bool,
    pub mtu: u32,
    /// `None` on a link with no Ethernet header, such as PPP, tun or WireGuard.
    pub mac: Option<[u8; 6]>,
    /// The driver's kind, such as `veth`, `bridge` or `vlan`; `None` for hardware.
    pub kind: Option<String>,
    /// Primary addresses first.
    pub addresses: Vec<IpNet>,
    /// Those of them that new flows should not use (RFC 4862 §5.5.4).
    pub deprecated: Vec<IpNet>,
    /// `None` before Linux 6.3, which is the first to report them.
    pub xdp: Option<XdpFeatures>,
    /// Whether it sends a packet that has no link header, and no route to say where to.
    pub sends_bare: bool,
    /// The offloads are read only for hardware and veth.
    pub offloads: Offloads,
    pub tc: TrafficControl,
    /// Whether nftables may forward packets elsewhere from its own ingress hook, and from its egress hook.
    pub diverts_ingress: bool,
    pub diverts_egress: bool,
    pub upper: Upper,
    pub membership: Option<Membership>,
    /// The VLANs of a bridge that filters VLANs, or of one of its ports.
    pub bridge_vlans: Vec<BridgeVlans>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpFeatures {
    /// The driver runs XDP natively and can redirect packets away.
    pub redirects: bool,
    /// The device takes packets that are redirected into it.
    pub takes_redirects: bool,
    /// The device also takes redirected frames that lie in several buffers.
    pub takes_frags: bool,
}

impl Network {
    pub fn link_at(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    /// The bridge or bond that takes this interface's packets. A port with an IPv4 address has none, since
    /// a brouter routes IPv4 on such a port and bridges the rest.
    pub fn controller_of(&self, name: &str) -> Option<&Link> {
        let port = self.link(name).filter(|link| link.ipv4().is_none())?;
        self.link_at(port.membership?.controller)
    }

    /// The IPv4 default routes that leave by `link`: those of the main table first, by their metrics.
    pub fn ipv4_routes_by(&self, link: &Link) -> impl Iterator<Item = &Route> {
        let all = self.routes.iter().chain(&self.policy_routes);
        all.filter(|route| route.link == link.index && route.destination.addr().is_ipv4())
    }

    /// The IPv4 default router that is reached through `link`.
    pub fn default_router(&self, link: &Link) -> Option<IpAddr> {
        self.ipv4_routes_by(link).find_map(|route| route.router.filter(IpAddr::is_ipv4))
    }

    /// The IPv6 default router that is reached through `link`.
    pub fn ipv6_router(&self, link: &Link) -> Option<IpAddr> {
        let own =
            self.routes.iter().filter(|route| route.link == link.index && route.destination.addr().is_ipv6());
        own.filter_map(|route| route.router).next()
    }
}

impl Link {
    /// Whether it is an Ethernet NIC, real or emulated, and not one of the kernel's virtual links.
    pub fn is_hardware(&self) -> bool {
        self.kind.is_none() && self.mac.is_some()
    }

    pub fn is_a(&self, kind: &str) -> bool {
        self.kind.as_deref() == Some(kind)
    }

    /// The primary IPv4 address.
    pub fn ipv4(&self) -> Option<Ipv4Addr> {
        self.subnets().next().map(|net| net.addr())
    }

    /// The IPv4 addresses, primary ones first.
    pub fn subnets(&self) -> impl Iterator<Item = Ipv4Net> {
        self.addresses.iter().filter_map(|net| if let IpNet::V4(net) = net { Some(*net) } else { None })
    }
}
