//! Which server to ask (RFC 6887 §8.1), and from which address (§8.4).

use std::net::{IpAddr, SocketAddr};

use anyhow::Context;

use super::Usage;
use super::args::Common;
use crate::host::Network;
use crate::wire::pcp::SERVER_PORT;

/// The server that was named, or else the default router. A link-local address carries its link.
pub fn server(args: &Common, network: &Network) -> anyhow::Result<SocketAddr> {
    let (mut server, link) = match &args.server {
        Some(server) => {
            let link = server.zone.as_ref().map(|name| {
                network
                    .link(name)
                    .map(|link| link.index)
                    .ok_or(Usage("--server names no interface of this host"))
            });
            (server.endpoint, link.transpose()?.unwrap_or_default())
        }
        None => default_router(args, network)?,
    };
    if let SocketAddr::V6(v6) = &mut server
        && v6.ip().is_unicast_link_local()
    {
        v6.set_scope_id(link);
    }
    if args.source.is_some_and(|source| source.is_ipv6() != server.is_ipv6()) {
        return Err(Usage("--source and --server are of different address families").into());
    }
    Ok(server)
}

fn default_router(args: &Common, network: &Network) -> anyhow::Result<(SocketAddr, u32)> {
    let ipv6 = args.source.map_or(args.ipv6, |source| source.is_ipv6());
    let has_source = |index| {
        let addresses =
            network.links.iter().filter(|link| link.index == index).flat_map(|link| &link.addresses);
        addresses.map(|net| net.addr()).any(|address| Some(address) == args.source)
    };
    let defaults = network.routes.iter().filter(|route| route.destination.prefix_len() == 0);
    defaults
        .filter_map(|route| Some((route.router.filter(|router| router.is_ipv6() == ipv6)?, route.link)))
        // Of equals this takes the first, which has the lowest metric.
        .min_by_key(|&(_, link)| !has_source(link))
        .map(|(router, link)| (SocketAddr::new(router, SERVER_PORT), link))
        .with_context(|| {
            format!(
                "this host has no IPv{} default router: name a server with --server",
                if ipv6 { 6 } else { 4 }
            )
        })
}

/// Routers are named by link-local addresses, but the address to map is one that remote hosts can reach.
/// `None` leaves the choice to the kernel.
pub fn source(server: SocketAddr, network: &Network) -> Option<IpAddr> {
    let SocketAddr::V6(server) = server else { return None };
    let link = network.link_at(server.scope_id())?;
    let routable = link.addresses.iter().filter_map(|net| match net.addr() {
        IpAddr::V6(v6) if !v6.is_unicast_link_local() => Some(v6),
        _ => None,
    });
    routable.min_by_key(|address| address.is_unique_local()).map(IpAddr::V6)
}
