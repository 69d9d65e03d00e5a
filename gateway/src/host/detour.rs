//! The veth pair through which the kernel routes packets that are to change their family.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result};
use gateway_common::settings::{DETOUR_MAC as MAC, DETOUR_MTU};
use ipnet::{IpNet, Ipv4Net};
use nix::net::if_::if_nametoindex;
use rtnetlink::packet_route::RouteNetlinkMessage::{
    DelAddress, DelLink, DelRoute, NewAddress, NewLink, NewRoute, SetLink,
};
use rtnetlink::packet_route::address::AddressMessage;
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkFlags};
use rtnetlink::packet_route::route::{RouteAttribute, RouteMessage, RouteMetric};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::{AddressMessageBuilder, LinkUnspec, LinkVeth, RouteMessageBuilder};

use super::netlink::Client;
use super::{Link, Network, Offload, set_offload, sysctl};

/// The end that has the routes, and that the kernel receives from.
pub const ROUTED: &str = "portgate0";
/// The end whose program does the work.
pub const FAR: &str = "portgate1";
/// The gateway's own IPv4 packets into a B4's tunnel are no longer than those of its hosts.
const DEFAULT_ROUTE_MTU: u32 = 1500;

/// What is routed into the detour.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// Each brings a route to its subnet.
    pub addresses: Vec<Ipv4Net>,
    pub routes: Vec<IpNet>,
}

/// The interface indexes of the two ends.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub routed: u32,
    pub far: u32,
}

/// Makes the pair, unless `network` has it up.
pub fn create(network: &Network) -> Result<Ends> {
    let made = if network.link(ROUTED).is_some_and(|link| link.up) { Ok(()) } else { make_pair() };
    made.and_then(|()| Ok(Ends { routed: if_nametoindex(ROUTED)?, far: if_nametoindex(FAR)? }))
        .with_context(|| format!("cannot make the veth pair {ROUTED}, {FAR}"))
}

fn make_pair() -> Result<()> {
    let client = Client::new(NETLINK_ROUTE)?;
    if if_nametoindex(ROUTED).is_err() {
        let far = LinkUnspec::new_with_name(FAR).address(MAC.into()).mtu(DETOUR_MTU).build();
        let pair = LinkVeth::new(ROUTED, FAR).address(MAC.into()).mtu(DETOUR_MTU);
        client.create(NewLink(pair.set_info_data(InfoData::Veth(InfoVeth::Peer(far))).build()))?;
    }
    // That turns segmentation offloads off too.
    set_offload(ROUTED, Offload::TxChecksum, false)?;
    for (name, value) in [
        (format!("net/ipv4/conf/{ROUTED}/forwarding"), "1"),
        (format!("net/ipv4/conf/{FAR}/forwarding"), "0"),
        (format!("net/ipv6/conf/{ROUTED}/disable_ipv6"), "0"),
        // No link-local address.
        (format!("net/ipv6/conf/{ROUTED}/addr_gen_mode"), "1"),
        (format!("net/ipv6/conf/{FAR}/disable_ipv6"), "1"),
    ] {
        sysctl::set(&name, value)?;
    }
    for name in [FAR, ROUTED] {
        let mut link = LinkUnspec::new_with_name(name).build();
        link.header.flags = LinkFlags::Up | LinkFlags::Noarp;
        link.header.change_mask = link.header.flags | LinkFlags::Multicast;
        client.get(SetLink(link))?;
    }
    Ok(())
}

/// Adds the addresses and routes that `network` lacks, and removes those of an earlier plan.
pub fn route(plan: &Plan, ends: Ends, network: &Network) -> Result<()> {
    let (client, index) = (Client::new(NETLINK_ROUTE)?, ends.routed);
    let own = |link: &Link| Vec::from_iter(link.addresses.iter().filter_map(ipv4));
    let addresses = network.link(ROUTED).map(own).unwrap_or_default();
    let routes = network.routes.iter().filter(|route| route.link == index).map(|route| route.destination);
    let routes =
        Vec::from_iter(routes.filter(|route| !addresses.iter().any(|net| *route == net.trunc().into())));
    for stale in routes.iter().filter(|route| !plan.routes.contains(route)) {
        client.get(DelRoute(route_message(index, *stale)?))?;
    }
    for stale in addresses.iter().filter(|net| !plan.addresses.contains(net)) {
        client.get(DelAddress(address_message(index, *stale)))?;
    }
    for net in plan.addresses.iter().filter(|net| !addresses.contains(net)) {
        client
            .create(NewAddress(address_message(index, *net)))
            .with_context(|| format!("cannot add {net} to {ROUTED}"))?;
    }
    for net in plan.routes.iter().filter(|route| !routes.contains(route)) {
        client
            .create(NewRoute(route_message(index, *net)?))
            .with_context(|| format!("cannot route {net} to {ROUTED}"))?;
    }
    Ok(())
}

/// Removes the pair with its routes, if its far end has this index.
pub fn remove(far: u32) -> Result<()> {
    if if_nametoindex(FAR) == Ok(far) {
        let request = DelLink(LinkUnspec::new_with_index(far).build());
        Client::new(NETLINK_ROUTE)?.get(request).with_context(|| format!("cannot remove {ROUTED}"))?;
    }
    Ok(())
}

fn ipv4(net: &IpNet) -> Option<Ipv4Net> {
    if let IpNet::V4(net) = net { Some(*net) } else { None }
}

fn address_message(index: u32, net: Ipv4Net) -> AddressMessage {
    AddressMessageBuilder::<Ipv4Addr>::new().index(index).address(net.addr(), net.prefix_len()).build()
}

fn route_message(index: u32, net: IpNet) -> Result<RouteMessage> {
    let route = RouteMessageBuilder::<IpAddr>::new().destination_prefix(net.addr(), net.prefix_len())?;
    let mut route = route.output_interface(index).build();
    if net.prefix_len() == 0 {
        route.attributes.push(RouteAttribute::Metrics(vec![RouteMetric::Mtu(DEFAULT_ROUTE_MTU)]));
    }
    Ok(route)
}
