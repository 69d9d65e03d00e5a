//! Reads the host's network from netlink.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Context;
use ipnet::IpNet;
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteNextHopFlags, RouteType, RouteVia,
};
use rtnetlink::packet_route::tc::{TcAttribute, TcMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};

use super::netdev::Family;
use super::netlink::Client;
use super::{Link, Network, Route};

/// Qdiscs that hold packets back to a rate or a schedule, rather than only queue them.
const SHAPERS: &[&str] = &["cake", "cbq", "cbs", "etf", "hfsc", "htb", "netem", "taprio", "tbf"];

/// The network of the calling thread's namespace.
pub async fn read() -> anyhow::Result<Network> {
    let route = Client::new(NETLINK_ROUTE).context("cannot open a netlink socket")?;
    let generic = Client::new(NETLINK_GENERIC).context("cannot open a generic netlink socket")?;
    // A carrier's routing table takes a while, and requests must not wait for it.
    let reading = tokio::task::spawn_blocking(move || {
        io::Result::Ok(Network { links: links(&route, &generic)?, routes: routes(&route)? })
    });
    reading.await?.context("cannot read the network from netlink")
}

/// Picks one kind of message, or of attribute, from a list.
macro_rules! pick {
    ($list:expr, $variant:path) => {
        $list.into_iter().filter_map(|item| if let $variant(inner) = item { Some(inner) } else { None })
    };
}

fn links(route: &Client, generic: &Client) -> io::Result<Vec<Link>> {
    let messages = route.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()))?;
    let mut addresses = addresses(route)?;
    let mut qdiscs = qdiscs(route)?;
    let xdp = Family::find(generic)?.map(|family| family.xdp_features(generic)).transpose()?;
    let links = pick!(messages, RouteNetlinkMessage::NewLink).map(|message| {
        let index = message.header.index;
        let qdiscs = qdiscs.remove(&index).unwrap_or_default();
        Link {
            addresses: addresses.remove(&index).unwrap_or_default(),
            xdp: xdp.as_ref().map(|features| features.get(&index).copied().unwrap_or_default()),
            ingress_qdisc: qdiscs.iter().any(|kind| kind == "ingress"),
            shaper: qdiscs.into_iter().find(|kind| SHAPERS.contains(&kind.as_str())),
            ..parse_link(message)
        }
    });
    Ok(links.collect())
}

fn parse_link(message: LinkMessage) -> Link {
    let header = message.header;
    let up = header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
    let mut link = Link { index: header.index, up, ..Link::default() };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                link.mac = mac.try_into().ok();
            }
            LinkAttribute::LinkInfo(info) => {
                link.kind = pick!(info, LinkInfo::Kind).next().map(|kind| kind.to_string());
            }
            _ => {}
        }
    }
    link
}

/// Each link's usable addresses: primary before secondary, then the widest scope first.
fn addresses(route: &Client) -> io::Result<HashMap<u32, Vec<IpNet>>> {
    let messages = route.dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()))?;
    let mut messages: Vec<_> = pick!(messages, RouteNetlinkMessage::NewAddress)
        .filter(|message| !message.header.flags.contains(AddressHeaderFlags::Tentative))
        .collect();
    messages.sort_by_key(|AddressMessage { header, .. }| {
        (header.flags.contains(AddressHeaderFlags::Secondary), u8::from(header.scope))
    });
    let mut addresses = HashMap::<u32, Vec<IpNet>>::new();
    for message in messages {
        addresses.entry(message.header.index).or_default().extend(parse_address(&message));
    }
    Ok(addresses)
}

fn parse_address(message: &AddressMessage) -> Option<IpNet> {
    // On a point-to-point link, IFA_ADDRESS is the peer's and IFA_LOCAL is ours.
    let local = pick!(&message.attributes, AddressAttribute::Local);
    let address = local.chain(pick!(&message.attributes, AddressAttribute::Address)).next()?;
    IpNet::new(*address, message.header.prefix_len).ok()
}

/// The kinds of each link's qdiscs, wherever they hang: at the root, or under `mq` or `prio`.
fn qdiscs(route: &Client) -> io::Result<HashMap<u32, Vec<String>>> {
    let messages = route.dump(RouteNetlinkMessage::GetQueueDiscipline(TcMessage::default()))?;
    let mut qdiscs = HashMap::<u32, Vec<String>>::new();
    for qdisc in pick!(messages, RouteNetlinkMessage::NewQueueDiscipline) {
        let kinds = pick!(qdisc.attributes, TcAttribute::Kind);
        qdiscs.entry(qdisc.header.index.cast_unsigned()).or_default().extend(kinds);
    }
    Ok(qdiscs)
}

fn routes(route: &Client) -> io::Result<Vec<Route>> {
    let messages = route.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()))?;
    let mut messages: Vec<_> = pick!(messages, RouteNetlinkMessage::NewRoute)
        .filter(|route| {
            route.header.table == RouteHeader::RT_TABLE_MAIN && route.header.kind == RouteType::Unicast
        })
        .collect();
    messages
        .sort_by_key(|route| pick!(&route.attributes, RouteAttribute::Priority).next().copied().unwrap_or(0));
    Ok(messages.iter().filter_map(parse_route).flatten().collect())
}

/// One route for each live next hop.
fn parse_route(message: &RouteMessage) -> Option<Vec<Route>> {
    let attributes = &message.attributes;
    let default: IpAddr = match message.header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let address = pick!(attributes, RouteAttribute::Destination).find_map(ip_address).unwrap_or(default);
    let destination = IpNet::new(address, message.header.destination_prefix_length).ok()?;
    let single = pick!(attributes, RouteAttribute::Oif).map(|link| (*link, attributes));
    let several = pick!(attributes, RouteAttribute::MultiPath)
        .flatten()
        .filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead))
        .map(|hop| (hop.interface_index, &hop.attributes));
    Some(single.chain(several).map(|(link, hop)| Route { destination, router: router(hop), link }).collect())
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
