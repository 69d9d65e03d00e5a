//! The route that the kernel chooses for one packet, by its rules and all its tables. Nothing is sent.

use std::net::IpAddr;

use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::route::{RouteAddress, RouteAttribute, RouteFlags, RouteType, RouteVia};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::fib;
use super::netlink::Client;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChosenRoute {
    pub link: u32,
    /// `None` if the destination is on the link itself.
    pub router: Option<IpAddr>,
    /// The address that the host's own packets get.
    pub source: Option<IpAddr>,
    /// The destination is one of the host's own addresses.
    pub is_local: bool,
}

/// Each question gives `None` where the kernel has no route, or one that discards the packet.
impl ChosenRoute {
    /// The route of the host's own packet.
    pub fn to(destination: IpAddr) -> Option<Self> {
        ask(destination, [])
    }

    /// The route of a packet that has come in by this link. There is none while the link does not forward.
    pub fn forwarded(link: u32, source: IpAddr, destination: IpAddr) -> Option<Self> {
        (source.is_ipv4() == destination.is_ipv4()).then_some(())?;
        ask(destination, [RouteAttribute::Source(source.into()), RouteAttribute::Iif(link)])
    }
}

fn ask(destination: IpAddr, details: impl IntoIterator<Item = RouteAttribute>) -> Option<ChosenRoute> {
    let request = fib::request(destination, RouteFlags::empty(), details);
    let reply = Client::new(NETLINK_ROUTE).ok()?.get(request).ok()?;
    let route = pick!(reply, RouteNetlinkMessage::NewRoute).next()?;
    let is_local = route.header.kind == RouteType::Local;
    (is_local || route.header.kind == RouteType::Unicast).then_some(())?;
    let mut chosen = ChosenRoute { link: 0, router: None, source: None, is_local };
    for attribute in route.attributes {
        match attribute {
            RouteAttribute::Oif(link) => chosen.link = link,
            RouteAttribute::Gateway(router) => chosen.router = address(router),
            RouteAttribute::Via(RouteVia::Inet6(router)) => chosen.router = Some(router.into()),
            RouteAttribute::PrefSource(source) => chosen.source = address(source),
            _ => {}
        }
    }
    Some(chosen)
}

fn address(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(it) => Some(it.into()),
        RouteAddress::Inet6(it) => Some(it.into()),
        _ => None,
    }
}
