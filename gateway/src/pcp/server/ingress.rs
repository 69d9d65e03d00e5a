//! Where requests may come from (RFC 6887 §8.2).

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};

use crate::host::Network;

/// Admits a datagram that was sent to this gateway over a LAN link, by a host that lives behind that link.
///
/// The link decides, not the destination: a host on the WAN can address the LAN side too.
pub fn check_ingress(
    network: &Network,
    lans: &[String],
    link: u32,
    source: SocketAddr,
    destination: IpAddr,
) -> Result<(), &'static str> {
    let lan = network
        .links
        .iter()
        .find(|lan| lan.index == link && lans.contains(&lan.name))
        .ok_or("not_from_lan")?;
    if !network.links.iter().flat_map(|link| &link.addresses).any(|own| own.addr() == destination) {
        return Err("not_unicast");
    }
    let on_link = lan.addresses.iter().any(|net| net.contains(&source.ip()));
    if source.port() == 0 || !(on_link || route_to(network, source.ip()) == Some(link)) {
        return Err("foreign_source");
    }
    Ok(())
}

/// The link of the most specific route.
fn route_to(network: &Network, host: IpAddr) -> Option<u32> {
    let routes = network.routes.iter().filter(|route| route.destination.contains(&host));
    routes.min_by_key(|route| Reverse(route.destination.prefix_len())).map(|route| route.link)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::{Link, Route};

    #[test]
    fn only_hosts_behind_a_lan_link_are_heard() {
        let link = |index, name: &str, address: &str| Link {
            index,
            name: name.into(),
            addresses: vec![address.parse().unwrap()],
            ..Link::default()
        };
        let route = |to: &str, link| Route { destination: to.parse().unwrap(), router: None, link };
        let network = Network {
            links: vec![link(1, "wan", "100.64.0.2/24"), link(2, "lan", "192.168.1.1/24")],
            routes: vec![route("0.0.0.0/0", 1), route("10.0.0.0/8", 2)],
        };
        for (link, source, destination, expected) in [
            (2, "192.168.1.9:4000", "192.168.1.1", Ok(())),
            (2, "192.168.1.9:4000", "100.64.0.2", Ok(())),
            (2, "10.1.2.3:4000", "192.168.1.1", Ok(())),
            (1, "100.64.0.1:4000", "100.64.0.2", Err("not_from_lan")),
            (1, "192.168.1.9:4000", "192.168.1.1", Err("not_from_lan")),
            (2, "198.51.100.7:4000", "192.168.1.1", Err("foreign_source")),
            (2, "192.168.1.9:0", "192.168.1.1", Err("foreign_source")),
            (2, "192.168.1.9:4000", "192.168.1.255", Err("not_unicast")),
            (2, "192.168.1.9:4000", "224.0.0.1", Err("not_unicast")),
        ] {
            let (from, to) = (source.parse().unwrap(), destination.parse().unwrap());
            let verdict = check_ingress(&network, &["lan".into()], link, from, to);
            assert_eq!(verdict, expected, "{source} to {destination} on link {link}");
        }
    }
}
