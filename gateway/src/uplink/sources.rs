//! The routes of an uplink that give another source address than its usual one.
//!
//! No single lookup finds them, so they take a *survey*: a pass over the kernel's tables. Only an uplink with several
//! IPv4 addresses can have such routes, and only such an uplink is surveyed.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use super::{ipv4_destination, usual_source};
use crate::config::Config;
use crate::host::{self, Entry, Link, Network, Route};

/// The most routes of one uplink whose source addresses the programs are told of.
const MAX_SOURCES: usize = 4096;

/// What decides the source address that each route of one link gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Survey {
    link: u32,
    subnets: Vec<Ipv4Net>,
    usual: Option<Ipv4Addr>,
}

impl Survey {
    /// Those that the uplinks need.
    pub fn all(config: &Config, network: &Network) -> Vec<Self> {
        let links = config.wans().filter_map(|wan| network.link(&wan.interface));
        let surveys = links.map(|link| Self::of(link, usual_source(network, link)));
        surveys.filter(|it| it.subnets.len() > 1).collect()
    }

    fn of(link: &Link, usual: Option<Ipv4Addr>) -> Self {
        Self { link: link.index, subnets: link.subnets().collect(), usual }
    }

    /// The [`Network::source_routes`] of all these. It blocks for as long as the tables are large.
    pub fn run(all: &[Self]) -> io::Result<Vec<Route>> {
        Ok(all.iter().map(Self::routes).collect::<io::Result<Vec<_>>>()?.concat())
    }

    /// The unusual routes and those that are carved out of them, the preferred ones first.
    fn routes(&self) -> io::Result<Vec<Route>> {
        let mut found = Vec::new();
        self.collect(&mut found, |route| self.unusual_source(route).is_some())?;
        let cover = Cover::of(found.iter().map(|(_, route)| route));
        if !found.is_empty() && found.len() < MAX_SOURCES {
            self.collect(&mut found, |route| cover.has(route) && self.unusual_source(route).is_none())?;
        }
        found.sort_by_key(|&(rank, _)| rank);
        Ok(found.into_iter().map(|(_, route)| route).collect())
    }

    fn collect(
        &self,
        found: &mut Vec<((bool, u32), Route)>,
        wants: impl Fn(&Route) -> bool,
    ) -> io::Result<()> {
        host::each_route_by(self.link, false, |entry| {
            let specific =
                entry.routes.iter().filter(|it| it.link == self.link && it.destination.prefix_len() != 0);
            let wanted = specific.filter(|route| wants(route)).take(MAX_SOURCES - found.len());
            found.extend(wanted.map(|&route| (entry.rank(), route)));
        })
    }

    /// Tells whether a route that has come or gone may have outdated the routes that these surveys have `found`.
    pub fn concern(all: Vec<Self>, found: &[Route]) -> impl Fn(&Entry) -> bool + use<> {
        let cover = Cover::of(found.iter());
        move |entry| {
            // A link that goes down loses its routes in silence, but its automatic ones are announced when it returns.
            let concerns = |it: &Self, route: &Route| {
                route.link == it.link && (entry.is_automatic || it.unusual_source(route).is_some())
            };
            entry
                .routes
                .iter()
                .filter(|route| ipv4_destination(route).is_some())
                .any(|route| cover.has(route) || all.iter().any(|survey| concerns(survey, route)))
        }
    }

    fn unusual_source(&self, route: &Route) -> Option<Ipv4Addr> {
        source_by(route, &self.subnets).filter(|&it| Some(it) != self.usual)
    }
}

/// The addresses that some routes lead to, as sorted prefixes that do not overlap.
struct Cover(Vec<Ipv4Net>);

impl Cover {
    fn of<'a>(routes: impl Iterator<Item = &'a Route>) -> Self {
        Self(Ipv4Net::aggregate(&routes.filter_map(ipv4_destination).collect()))
    }

    fn has(&self, route: &Route) -> bool {
        ipv4_destination(route).is_some_and(|net| {
            let before = &self.0[..self.0.partition_point(|it| it.network() <= net.network())];
            before.last().is_some_and(|it| it.contains(&net))
        })
    }
}

/// The one of a link's addresses that `route` gives to a packet: its `src`, or else the one beside its next hop.
pub(super) fn source_by(route: &Route, subnets: &[Ipv4Net]) -> Option<Ipv4Addr> {
    let named = subnets.iter().find(|net| route.source == Some(net.addr().into()));
    let next_hop = route.router.unwrap_or(route.destination.addr());
    named.or_else(|| subnets.iter().find(|&&net| IpNet::V4(net).contains(&next_hop))).map(|net| net.addr())
}

/// The destinations that `link` reaches with another source than the `usual` one, and with `None` their exceptions.
pub(super) fn of(
    network: &Network,
    link: &Link,
    usual: Option<Ipv4Addr>,
) -> Vec<(Ipv4Net, Option<Ipv4Addr>)> {
    let (survey, mut found) = (Survey::of(link, usual), BTreeMap::new());
    for route in network.source_routes.iter().filter(|it| it.link == link.index && survey.subnets.len() > 1) {
        if let Some(net) = ipv4_destination(route) {
            found.entry(net).or_insert(survey.unusual_source(route));
        }
    }
    found.into_iter().collect()
}
