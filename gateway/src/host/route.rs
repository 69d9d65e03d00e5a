//! A route, as netlink describes it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteNextHopFlags, RouteProtocol, RouteType,
    RouteVia,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};

pub(super) const MAIN_TABLE: u32 = RouteHeader::RT_TABLE_MAIN as u32;
pub(super) const LOCAL_TABLE: u32 = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub destination: IpNet,
    pub router: Option<IpAddr>,
    pub link: u32,
    /// Its `src`.
    pub source: Option<IpAddr>,
}

/// One entry of a routing table.
#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    pub destination: IpNet,
    /// One for each live next hop.
    pub routes: Vec<Route>,
    pub(super) kind: RouteType,
    pub(super) table: u32,
    pub(super) metric: u32,
    /// Whether the kernel has made it, for an address.
    pub is_automatic: bool,
}

impl Entry {
    /// `None` for a message about anything but a route of IPv4 or IPv6.
    pub(super) fn of(message: RouteNetlinkMessage) -> Option<Self> {
        let (RouteNetlinkMessage::NewRoute(message) | RouteNetlinkMessage::DelRoute(message)) = message
        else {
            return None;
        };
        let RouteMessage { header, attributes, .. } = &message;
        let default: IpAddr = match header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let address = pick!(attributes, RouteAttribute::Destination).find_map(ip_address).unwrap_or(default);
        let destination = IpNet::new(address, header.destination_prefix_length).ok()?.trunc();
        let single = pick!(attributes, RouteAttribute::Oif).map(|link| (*link, attributes));
        let several = pick!(attributes, RouteAttribute::MultiPath)
            .flatten()
            .filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead))
            .map(|hop| (hop.interface_index, &hop.attributes));
        let source = pick!(attributes, RouteAttribute::PrefSource).find_map(ip_address);
        let route = |(link, hop): (u32, &Vec<_>)| Route { destination, router: router(hop), link, source };
        Some(Self {
            destination,
            routes: single.chain(several).map(route).collect(),
            kind: header.kind,
            table: pick!(attributes, RouteAttribute::Table).next().copied().unwrap_or(header.table.into()),
            metric: pick!(attributes, RouteAttribute::Priority).next().copied().unwrap_or(0),
            is_automatic: header.protocol == RouteProtocol::Kernel,
        })
    }

    pub(super) fn is_unicast(&self) -> bool {
        self.kind == RouteType::Unicast
    }

    pub(super) fn is_default(&self) -> bool {
        self.is_unicast() && self.destination.prefix_len() == 0
    }

    /// Sorts the main table's entries first, and each table's by their metrics.
    pub fn rank(&self) -> (bool, u32) {
        (self.table != MAIN_TABLE, self.metric)
    }
}

fn router(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(address) => ip_address(address),
        RouteAttribute::Via(RouteVia::Inet6(address)) => Some((*address).into()),
        _ => None,
    })
}

fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}
