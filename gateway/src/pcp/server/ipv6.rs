//! What a request that concerns IPv6 is for: a pinhole, a NAT64 mapping, or a host behind a B4.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use gateway_common::nat64::Prefix;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::Server;
use crate::net::{Filter, Host};
use crate::table::Kind;
use crate::wire::pcp::{PcpOption, Prefix64};

/// Where a request came from.
#[derive(Clone, Copy)]
pub(super) struct Sender {
    pub endpoint: SocketAddr,
    /// Set if the sender is a B4, whose IPv4 third parties are the hosts behind this tunnel.
    pub tunnel: Option<Ipv6Addr>,
}

impl Server<'_> {
    /// An AFTR takes an IPv6 client for a B4, unless it is a trusted one that asks another address.
    pub(super) fn sender(&self, endpoint: SocketAddr, destination: IpAddr) -> Sender {
        let tunnel = match (self.aftr_address(), endpoint.ip().to_canonical()) {
            (Some(aftr), client @ IpAddr::V6(b4)) if destination == aftr || !self.trusts(client) => Some(b4),
            _ => None,
        };
        Sender { endpoint, tunnel: tunnel.filter(|b4| !b4.is_unicast_link_local()) }
    }

    pub(super) fn aftr_address(&self) -> Option<IpAddr> {
        self.config.aftr.as_ref().map(|aftr| aftr.address.into())
    }

    /// RFC 6887 §11.1: the suggested address names the family. Like any suggestion, it yields to what there is.
    pub(super) fn kind_of_map(&self, host: Host, suggested: IpAddr) -> Kind {
        let has_firewall = host.address.is_ipv6() && self.config.firewall6.enabled;
        if has_firewall && (suggested.is_ipv6() || self.config.nat64.is_none()) {
            Kind::Pinhole
        } else {
            Kind::Nat
        }
    }

    /// RFC 7225 §4.2: none without a NAT64.
    pub(super) fn prefix64(&self) -> Option<PcpOption> {
        self.config.nat64.as_ref().map(|nat64| PcpOption::Prefix64(Prefix64::new(nat64.prefix)))
    }

    /// The remote peer as the NAT knows it: by its IPv4 address, if `remote` embeds one.
    pub(super) fn outer_peer(&self, remote: SocketAddr) -> SocketAddr {
        SocketAddr::new(self.outer_prefix(remote.ip().into()).addr(), remote.port())
    }

    pub(super) fn outer_filter(&self, filter: Filter) -> Filter {
        Filter { prefix: self.outer_prefix(filter.prefix).trunc(), ..filter }
    }

    fn outer_prefix(&self, peers: IpNet) -> IpNet {
        match (&self.config.nat64, peers) {
            (Some(nat64), IpNet::V6(v6)) if nat64.prefix.contains(&v6) => extract(nat64.prefix, v6).into(),
            _ => peers,
        }
    }

    /// Whether the NAT64 carries packets to this address (RFC 6052 §3.1).
    pub(super) fn translates_to(&self, peer: Ipv4Addr) -> bool {
        self.config.nat64.as_ref().is_none_or(|nat64| translator(nat64.prefix).may_embed(peer.into()))
    }
}

fn translator(prefix: Ipv6Net) -> Prefix {
    Prefix::new(prefix.network(), prefix.prefix_len())
}

/// The IPv4 addresses in a part of the NAT64's prefix. Bits 64 to 71 hold none of them (RFC 6052 §2.2).
fn extract(prefix: Ipv6Net, part: Ipv6Net) -> Ipv4Net {
    let len = (prefix.prefix_len()..part.prefix_len()).filter(|bit| !(64..72).contains(bit)).take(32).count();
    Ipv4Net::new_assert(translator(prefix).extract(&part.addr().into()).into(), len as u8)
}
