//! The addresses that remote hosts may expect to reach, and that the NAT keeps from them.

use ipnet::Ipv4Net;

use super::{Check, Finding};
use crate::config::Config;
use crate::host::Network;
use crate::net::is_public;
use crate::uplink::{Translation, loopback_addresses, routed_addresses};

pub fn examine(config: &Config, network: &Network) -> Vec<Finding> {
    if config.wans().all(|wan| wan.translation() == Translation::None) {
        return Vec::new();
    }
    let open =
        [&config.nat.exempt_sources[..], &config.wan.addresses, &routed_addresses(config, network)].concat();
    let is_hidden = |net: &Ipv4Net| !open.iter().any(|it| it.contains(net) || net.contains(it));
    let lans = config.lan.interfaces.iter().filter_map(|name| network.link(name));
    let subnets = lans.flat_map(|lan| lan.subnets().map(|net| (net.trunc(), lan.name.as_str())));
    let public = subnets.filter(|(net, _)| is_public(net.addr()) && is_hidden(net));
    let own = loopback_addresses(network).filter(is_hidden).map(|net| (net, "this host"));
    let finding = |(net, place)| {
        Check("exemptions").note(
            format!("{net}, on {place}, is behind the NAT: nothing reaches it from an uplink, ssh included"),
            "if it is routed here, add it to nat.exempt_sources",
        )
    };
    public.chain(own).map(finding).collect()
}
