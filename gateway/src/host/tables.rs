//! Finds the few routes that portgate keeps, in tables that may hold a million.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::ControlFlow;

use ipnet::IpNet;
use rtnetlink::packet_route::route::{RouteAttribute, RouteMessage, RouteType};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::fib::Fib;
use super::netlink::Client;
use super::route::{Entry, LOCAL_TABLE, MAIN_TABLE};
use super::{Link, Route};

/// Addresses that have no route of their own: one was withdrawn from use (RFC 7526), and one is reserved (RFC 4291).
pub const ELSEWHERE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 88, 99, 77));
const ELSEWHERE6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x4000, 0, 0, 0, 0, 0, 0, 1));

/// How many entries are read to find the tables that no rule names, such as a VRF's. The kernel lists the main table
/// after nearly all others.
const SAMPLE: usize = 256;

/// The IPv4 default routes of the main table, of the tables that rules have `named`, and of the small ones.
pub fn ipv4_defaults(named: impl Iterator<Item = u32>) -> io::Result<Vec<Entry>> {
    let (mut tables, mut count) = (BTreeSet::from_iter(named.chain([MAIN_TABLE])), 0);
    scan(filter(AddressFamily::Inet, RouteType::Unspec, None), |entry| {
        tables.insert(entry.table);
        count += 1;
        if count < SAMPLE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    let mut defaults = Vec::new();
    for table in tables.into_iter().filter(|table| ![0, LOCAL_TABLE].contains(table)) {
        // The kernel lists a table in the order of addresses, so the default routes are among those of 0.0.0.0, at its head.
        scan(filter(AddressFamily::Inet, RouteType::Unspec, Some(RouteAttribute::Table(table))), |entry| {
            if !entry.destination.addr().is_unspecified() {
                return ControlFlow::Break(());
            }
            defaults.extend(Some(entry).filter(Entry::is_default));
            ControlFlow::Continue(())
        })?;
    }
    Ok(defaults)
}

/// The best IPv6 default route, then the best by each link and for each source address. The kernel lists these routes
/// last, so they are asked for.
pub fn ipv6_defaults(fib: &Fib, links: &[Link]) -> Vec<Entry> {
    let own = |link: &Link| Vec::from_iter(link.addresses.iter().map(IpNet::addr).filter(IpAddr::is_ipv6));
    let by_links = links.iter().map(|link| fib.matching(ELSEWHERE6, Some(link.index)));
    let by_sources = links.iter().flat_map(own).map(|source| fib.matching_from(ELSEWHERE6, source));
    let mut defaults = Vec::new();
    for mut entry in [fib.matching(ELSEWHERE6, None)].into_iter().chain(by_links).chain(by_sources).flatten()
    {
        // The kernel begins with the next hop that this one packet would take.
        entry.routes.sort_by_key(|route| (route.link, route.router));
        if entry.is_default() && !defaults.contains(&entry) {
            defaults.push(entry);
        }
    }
    defaults
}

/// The IPv4 prefixes that `ip route add local` has given the host.
///
/// Until the first routing rule is added, the kernel keeps these among the main table's routes, and passes over all of
/// those to list them. So a caller keeps the result until it hears of a change.
pub fn added_local_routes() -> io::Result<Vec<Route>> {
    let mut routes = Vec::new();
    scan(filter(AddressFamily::Inet, RouteType::Local, Some(RouteAttribute::Table(LOCAL_TABLE))), |entry| {
        if !entry.is_automatic {
            routes.extend(entry.routes);
        }
        ControlFlow::Continue(())
    })?;
    Ok(routes)
}

/// The host's own IPv4 prefixes: its addresses, their whole subnets on `lo`, and those of `added` that are still there.
pub fn local_routes(fib: &Fib, links: &[Link], added: &[Route]) -> Vec<Route> {
    let route = |link: &Link, net: ipnet::Ipv4Net| Route {
        destination: net.into(),
        router: None,
        link: link.index,
        source: None,
    };
    let addresses =
        links.iter().flat_map(|link| link.subnets().map(move |net| route(link, net.addr().into())));
    let subnets = links.iter().filter(|link| link.name == "lo").flat_map(|link| {
        link.subnets().filter(|net| net.prefix_len() < 32).map(move |net| route(link, net.trunc()))
    });
    // An address may be without its prefix route, and the kernel removes a link's routes in silence.
    let exists = |route: &Route| {
        let net = route.destination;
        // A longer prefix may hide it at some of these.
        let probes = [net.broadcast()].into_iter().chain(net.hosts().take(8));
        probes
            .filter_map(|it| fib.matching(it, None))
            .any(|it| it.kind == RouteType::Local && it.destination == net)
    };
    addresses.chain(subnets.chain(added.iter().copied()).filter(exists)).collect()
}

/// Hands `visit` each unicast route of the family that leaves by the link, in any table.
///
/// This takes as long as the tables are large, though it holds only one route at a time.
pub fn each_route_by(link: u32, is_ipv6: bool, mut visit: impl FnMut(&Entry)) -> io::Result<()> {
    let family = if is_ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet };
    scan(filter(family, RouteType::Unicast, Some(RouteAttribute::Oif(link))), |entry| {
        visit(&entry);
        ControlFlow::Continue(())
    })
}

fn filter(family: AddressFamily, kind: RouteType, attribute: Option<RouteAttribute>) -> RouteMessage {
    let mut filter = RouteMessage::default();
    (filter.header.address_family, filter.header.kind, filter.header.table) = (family, kind, 0);
    filter.attributes.extend(attribute);
    filter
}

fn scan(filter: RouteMessage, mut visit: impl FnMut(Entry) -> ControlFlow<()>) -> io::Result<()> {
    let scanned = Client::new(NETLINK_ROUTE)?.scan(RouteNetlinkMessage::GetRoute(filter), |message| {
        Entry::of(message).map_or(ControlFlow::Continue(()), &mut visit)
    });
    match scanned {
        // The table has no route yet, or the link has gone.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV)) => Ok(()),
        scanned => scanned,
    }
}
