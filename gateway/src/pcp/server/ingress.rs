//! Where requests may come from (RFC 6887 §8.2).

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::Server;
use crate::config::Lan;
use crate::host::{Link, Network};

/// Admits a datagram that was sent to this gateway over a LAN link, by a host that lives behind that link.
///
/// The link decides, not the destination: a host on the WAN can address the LAN side too.
pub fn check_ingress(
    network: &Network,
    lans: &Lan,
    link: u32,
    source: SocketAddr,
    destination: IpAddr,
) -> Result<(), &'static str> {
    let lan = network
        .links
        .iter()
        .find(|lan| lan.index == link && lans.interfaces.contains(&lan.name))
        .ok_or("not_from_lan")?;
    if lans.no_port_mapping.contains(&lan.name) {
        return Err("no_port_mapping");
    }
    if !network.links.iter().flat_map(|link| &link.addresses).any(|own| own.addr() == destination) {
        return Err("not_unicast");
    }
    if source.port() == 0 || !network.is_behind(lan.index, source.ip()) {
        return Err("foreign_source");
    }
    Ok(())
}

impl<'a> Server<'a> {
    pub(super) fn lans(&self) -> impl Iterator<Item = &'a Link> + use<'a> {
        let network = self.network;
        self.config.lan.served().filter_map(|name| network.link(name))
    }

    /// The LAN link that a client is reached through.
    pub(super) fn lan_of(&self, client: SocketAddr) -> Option<&'a Link> {
        match client {
            SocketAddr::V6(v6) if v6.scope_id() != 0 => self.lans().find(|lan| lan.index == v6.scope_id()),
            _ => self.network.routes_to(client.ip()).find(self.lans()),
        }
    }

    /// Whether the address is that of one host on the inside: never on the WAN side, nor a whole subnet's.
    pub(super) fn is_inside(&self, host: IpAddr) -> bool {
        let routes = self.network.routes_to(host);
        let is_broadcast = |net: &IpNet| host.is_ipv4() && net.prefix_len() < 31 && net.broadcast() == host;
        routes.find(self.lans().filter(|lan| !lan.addresses.iter().any(is_broadcast))).is_some()
            && routes.find(self.config.wans().filter_map(|wan| self.network.link(&wan.interface))).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Route;

    #[test]
    fn only_hosts_behind_a_lan_link_are_heard() {
        let link = |index, name: &str, address: &str| Link {
            index,
            name: name.into(),
            addresses: vec![address.parse().unwrap()],
            ..Link::default()
        };
        let route =
            |to: &str, link| Route { destination: to.parse().unwrap(), router: None, link, source: None };
        let network = Network {
            links: vec![
                link(1, "wan", "100.64.0.2/24"),
                link(2, "lan", "192.168.1.1/24"),
                link(3, "guest", "192.168.2.1/24"),
            ],
            routes: vec![route("0.0.0.0/0", 1), route("10.0.0.0/8", 2)],
            ..Network::default()
        };
        let lans =
            Lan { interfaces: vec!["lan".into(), "guest".into()], no_port_mapping: vec!["guest".into()] };
        for (link, source, destination, expected) in [
            (2, "192.168.1.9:4000", "192.168.1.1", Ok(())),
            (2, "192.168.1.9:4000", "100.64.0.2", Ok(())),
            (2, "10.1.2.3:4000", "192.168.1.1", Ok(())),
            (1, "100.64.0.1:4000", "100.64.0.2", Err("not_from_lan")),
            (1, "192.168.1.9:4000", "192.168.1.1", Err("not_from_lan")),
            (3, "192.168.2.9:4000", "192.168.2.1", Err("no_port_mapping")),
            (2, "198.51.100.7:4000", "192.168.1.1", Err("foreign_source")),
            (2, "192.168.1.9:0", "192.168.1.1", Err("foreign_source")),
            (2, "192.168.1.9:4000", "192.168.1.255", Err("not_unicast")),
            (2, "192.168.1.9:4000", "224.0.0.1", Err("not_unicast")),
        ] {
            let (from, to) = (source.parse().unwrap(), destination.parse().unwrap());
            let verdict = check_ingress(&network, &lans, link, from, to);
            assert_eq!(verdict, expected, "{source} to {destination} on link {link}");
        }
    }
}
