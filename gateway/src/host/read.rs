//! Reads the host's network from netlink.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Context;
use ipnet::IpNet;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteNextHopFlags, RouteType, RouteVia,
};
use rtnetlink::packet_route::rule::{RuleAttribute, RuleMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::{NETLINK_GENERIC, NETLINK_NETFILTER, NETLINK_ROUTE};

use super::ethtool::Ethtool;
use super::netdev::Family;
use super::netlink::Client;
use super::{Link, Network, Offloads, Route, Upper, bridge, nftables, redirections, stacking, tc};

/// The network of the calling thread's namespace.
pub async fn read() -> anyhow::Result<Network> {
    let route = Client::new(NETLINK_ROUTE).context("cannot open a netlink socket")?;
    let generic = Client::new(NETLINK_GENERIC).context("cannot open a generic netlink socket")?;
    let ethtool = Ethtool::new().context("cannot open a socket")?;
    // A kernel may have no netfilter at all.
    let netfilter = Client::new(NETLINK_NETFILTER).ok();
    // A carrier's routing table takes a while, and requests must not wait for it.
    let reading = tokio::task::spawn_blocking(move || {
        io::Result::Ok(Network {
            links: links(&route, &generic, netfilter.as_ref(), &ethtool)?,
            routes_by_mark: routes_by_mark(&route)?,
            default_link: default_link(&route),
            redirections: netfilter.as_ref().map(redirections::read).unwrap_or_default(),
            ..routes(&route)?
        })
    });
    reading.await?.context("cannot read the network from netlink")
}

fn links(
    route: &Client,
    generic: &Client,
    netfilter: Option<&Client>,
    ethtool: &Ethtool,
) -> io::Result<Vec<Link>> {
    let messages = route.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()))?;
    let mut addresses = addresses(route)?;
    let mut tc = tc::read(route)?;
    let xdp = Family::find(generic)?.map(|family| family.xdp_features(generic)).transpose()?;
    let links = Vec::from_iter(pick!(messages, RouteNetlinkMessage::NewLink).map(parse_link));
    // A kernel that cannot filter VLANs does not know the request.
    let filters_vlans =
        links.iter().any(|link| matches!(link.upper, Upper::Bridge { filters_vlans: true, .. }));
    let mut vlans = if filters_vlans { bridge::vlans(route)? } else { HashMap::new() };
    let diverting = netfilter.map(nftables::forwarding_hooks).unwrap_or_default();
    let complete = |link: Link| Link {
        addresses: addresses.remove(&link.index).unwrap_or_default(),
        xdp: xdp.as_ref().map(|features| features.get(&link.index).copied().unwrap_or_default()),
        offloads: if link.is_hardware() || link.is_a("veth") {
            ethtool.offloads(&link.name)
        } else {
            Offloads::default()
        },
        tc: tc.remove(&link.index).unwrap_or_default(),
        diverts_ingress: diverting.contains(&(link.name.clone(), false)),
        diverts_egress: diverting.contains(&(link.name.clone(), true)),
        bridge_vlans: vlans.remove(&link.index).unwrap_or_default(),
        ..link
    };
    Ok(links.into_iter().map(complete).collect())
}

fn parse_link(message: LinkMessage) -> Link {
    let header = message.header;
    let up = header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
    let sends_bare = match header.link_layer_type {
        LinkLayerType::None | LinkLayerType::Ppp | LinkLayerType::Rawip => true,
        // A tunnel without a fixed far end takes that from the packet's route.
        LinkLayerType::Tunnel | LinkLayerType::Tunnel6 | LinkLayerType::Sit | LinkLayerType::Ipgre => {
            header.flags.contains(LinkFlags::Pointopoint)
        }
        _ => false,
    };
    let (upper, membership) =
        (stacking::upper(&message.attributes), stacking::membership(&message.attributes));
    let mut link = Link { index: header.index, up, sends_bare, upper, membership, ..Link::default() };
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

/// A network that has only its routes.
fn routes(route: &Client) -> io::Result<Network> {
    const LOCAL_TABLE: u8 = 255;
    let messages = route.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()))?;
    let mut messages = Vec::from_iter(pick!(messages, RouteNetlinkMessage::NewRoute));
    messages
        .sort_by_key(|route| pick!(&route.attributes, RouteAttribute::Priority).next().copied().unwrap_or(0));
    let mut network = Network::default();
    for message @ RouteMessage { header, .. } in &messages {
        let list = match (header.kind, header.table, header.address_family) {
            (RouteType::Unicast, RouteHeader::RT_TABLE_MAIN, _) => &mut network.routes,
            (RouteType::Unicast, _, AddressFamily::Inet) => &mut network.policy_routes,
            (RouteType::Local, LOCAL_TABLE, AddressFamily::Inet) => &mut network.local_routes,
            _ => continue,
        };
        list.extend(parse_route(message).into_iter().flatten());
    }
    Ok(network)
}

/// Asks for the route to an address that was withdrawn from use (RFC 7526), and so has no route of its own. Nothing is sent.
fn default_link(route: &Client) -> Option<u32> {
    let request =
        RouteMessageBuilder::<Ipv4Addr>::new().destination_prefix(Ipv4Addr::new(192, 88, 99, 77), 32);
    let reply = route.get(RouteNetlinkMessage::GetRoute(request.build())).ok()?;
    let found = pick!(reply, RouteNetlinkMessage::NewRoute).next()?;
    pick!(found.attributes, RouteAttribute::Oif).next()
}

fn routes_by_mark(route: &Client) -> io::Result<bool> {
    let messages = route.dump(RouteNetlinkMessage::GetRule(RuleMessage::default()))?;
    let mut attributes = pick!(messages, RouteNetlinkMessage::NewRule).flat_map(|rule| rule.attributes);
    Ok(attributes.any(|attribute| matches!(attribute, RuleAttribute::FwMark(_) | RuleAttribute::FwMask(_))))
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
    let source = pick!(attributes, RouteAttribute::PrefSource).find_map(ip_address);
    Some(
        single
            .chain(several)
            .map(|(link, hop)| Route { destination, router: router(hop), link, source })
            .collect(),
    )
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
