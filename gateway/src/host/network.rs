//! The host's network, as netlink last reported it.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

use super::bridge::BridgeVlans;
use super::tc::TrafficControl;
use super::{Membership, Offloads, Redirection, Upper};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    pub links: Vec<Link>,
    /// Unicast routes of the main table, lowest metric first.
    pub routes: Vec<Route>,
    /// Whether a routing rule looks at a packet's mark.
    pub routes_by_mark: bool,
    /// The IPv4 unicast routes of the tables that only routing rules lead to.
    pub policy_routes: Vec<Route>,
    /// The IPv4 prefixes that are the host's own, each with the link that has it.
    pub local_routes: Vec<Route>,
    /// The link by which the host's own packets leave for the Internet, by its rules and routes.
    pub default_link: Option<u32>,
    pub redirections: Vec<Redirection>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Up, with a carrier.
    pub up: bool,
    pub mtu: u32,
    /// `None` on a link with no Ethernet header, such as PPP, tun or WireGuard.
    pub mac: Option<[u8; 6]>,
    /// The driver's kind, such as `veth`, `bridge` or `vlan`; `None` for hardware.
    pub kind: Option<String>,
    /// Primary addresses first.
    pub addresses: Vec<IpNet>,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub destination: IpNet,
    pub router: Option<IpAddr>,
    pub link: u32,
    /// Its `src`.
    pub source: Option<IpAddr>,
}

impl Network {
    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    /// Whether no other link has a more specific way to the host. Link-local prefixes are on every link alike.
    pub fn is_behind(&self, link: u32, host: IpAddr) -> bool {
        let connected =
            self.links.iter().flat_map(|link| link.addresses.iter().map(|&net| (net, link.index)));
        let routed = self.routes.iter().map(|route| (route.destination, route.link));
        let ways = connected.chain(routed).filter(|(net, _)| net.contains(&host));
        ways.map(|(net, via)| (net.prefix_len(), via == link)).max().is_some_and(|(_, here)| here)
    }

    /// Whether the host is on the link itself, and not beyond a router there.
    pub fn is_on_link(&self, link: u32, host: IpAddr) -> bool {
        let connected = self.links.iter().flat_map(|link| &link.addresses).map(|&net| (net, false));
        let routed = self.routes.iter().map(|route| (route.destination, route.router.is_some()));
        let ways = connected.chain(routed).filter(|(net, _)| net.contains(&host));
        let best = ways.map(|(net, by_router)| (net.prefix_len(), by_router)).max();
        self.is_behind(link, host) && best.is_some_and(|(_, by_router)| !by_router)
    }

    /// Whether the host is behind one of the links that have these names.
    pub fn is_behind_any(&self, names: &[String], host: IpAddr) -> bool {
        names.iter().filter_map(|name| self.link(name)).any(|link| self.is_behind(link.index, host))
    }

    /// The IPv4 routes that leave by `link`: those of the main table first, by their metrics.
    pub fn ipv4_routes_by(&self, link: &Link) -> impl Iterator<Item = &Route> {
        let all = self.routes.iter().chain(&self.policy_routes);
        all.filter(|route| route.link == link.index && route.destination.addr().is_ipv4())
    }

    /// The IPv4 default router that is reached through `link`.
    pub fn default_router(&self, link: &Link) -> Option<IpAddr> {
        self.ipv4_routes_by(link)
            .filter(|route| route.destination.prefix_len() == 0)
            .find_map(|route| route.router.filter(IpAddr::is_ipv4))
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
