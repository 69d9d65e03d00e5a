//! Where one host is, by the addresses of the links and by the kernel's routes.

use std::net::IpAddr;

use super::route::Entry;
use super::{Link, Network, Route};

/// The most specific routes to one host. Link-local prefixes are on every link alike.
pub struct BestRoutes<'a> {
    network: &'a Network,
    host: IpAddr,
    best: Vec<Route>,
    /// Whether the host is on the subnet of an address, and no route is more specific.
    is_connected: bool,
}

impl Network {
    /// Asks the kernel for one route.
    pub fn routes_to(&self, host: IpAddr) -> BestRoutes<'_> {
        let subnets = self.links.iter().flat_map(|link| {
            let route = |&destination| Route { destination, router: None, link: link.index, source: None };
            link.addresses.iter().map(route)
        });
        let mut best = Vec::from_iter(subnets.filter(|route| route.destination.contains(&host)));
        let length = |route: &Route| route.destination.prefix_len();
        let longest_subnet = best.iter().map(length).max();
        best.extend(self.routes.iter().filter(|route| route.destination.contains(&host)));
        best.extend(
            self.fib.matching(host, None).filter(Entry::is_unicast).into_iter().flat_map(|it| it.routes),
        );
        let longest = best.iter().map(length).max();
        best.retain(|route| Some(length(route)) == longest);
        BestRoutes { network: self, host, best, is_connected: longest_subnet == longest }
    }

    /// Whether no other link has a more specific way to the host.
    pub fn is_behind(&self, link: u32, host: IpAddr) -> bool {
        self.routes_to(host).include(link)
    }

    /// Whether the host is on the link itself, and not beyond a router there.
    pub fn is_on_link(&self, link: u32, host: IpAddr) -> bool {
        let routes = self.routes_to(host);
        routes.include(link) && routes.best.iter().all(|route| route.router.is_none())
    }

    /// Whether the host is behind one of the links that have these names.
    pub fn is_behind_any(&self, names: &[String], host: IpAddr) -> bool {
        let links = names.iter().filter_map(|name| self.link(name));
        !names.is_empty() && self.routes_to(host).find(links).is_some()
    }
}

impl BestRoutes<'_> {
    pub fn include(&self, link: u32) -> bool {
        self.lead_by(link) || self.have_spare_by(link)
    }

    /// One of the links that the host is behind. However many they are, the kernel is not asked again if its route
    /// leaves by one of them.
    pub fn find<'l>(&self, links: impl Iterator<Item = &'l Link>) -> Option<&'l Link> {
        let links = Vec::from_iter(links);
        let spare = || links.iter().find(|link| self.have_spare_by(link.index));
        links.iter().find(|link| self.lead_by(link.index)).or_else(spare).copied()
    }

    fn lead_by(&self, link: u32) -> bool {
        self.best.iter().any(|route| route.link == link)
    }

    /// Whether a route to the same prefix, with a higher metric, leaves by the link. The network has every default route.
    fn have_spare_by(&self, link: u32) -> bool {
        let prefix = self.best.first().map(|route| route.destination).filter(|it| it.prefix_len() != 0);
        let Some(prefix) = prefix.filter(|_| !self.is_connected) else { return false };
        self.network.fib.matching(self.host, Some(link)).is_some_and(|entry| {
            entry.is_unicast() && entry.destination == prefix && entry.routes.iter().any(|it| it.link == link)
        })
    }
}
