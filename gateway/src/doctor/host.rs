//! What the kernel, the interfaces and the routes say, whether or not a daemon runs.

use std::net::IpAddr;

use super::{Check, Finding};
use crate::config::{Config, can_end_tunnel};
use crate::datapath::{self, Obstruction, TcApi};
use crate::host::{Link, Network, forwarding, kernel, sysctl};
use crate::net::is_public;
use crate::uplink::{Transport, Uplink};

pub fn kernel() -> Finding {
    let (check, (major, minor), release) = (Check("kernel"), kernel::OLDEST, kernel::release());
    if kernel::version(&release) >= kernel::OLDEST {
        return check.ok(format!("Linux {release}"));
    }
    check.fault(format!("Linux {release} is too old"), format!("boot Linux {major}.{minor} or later"))
}

pub fn examine(config: &Config, uplinks: &[Uplink], network: &Network, is_served: bool) -> Vec<Finding> {
    let (mut findings, uplink) = (Vec::from_iter(pins(config)), Uplink::active(uplinks));
    let is_standby = |name: &&str| uplinks.iter().any(|it| it.interface() == *name && !it.is_active());
    let needed = || config.interfaces().filter(|name| !is_standby(name));
    let troubles = needed().filter_map(|name| interface(config, uplink, name, network)).collect();
    let names = Vec::from_iter(needed()).join(", ");
    findings.extend(Check("interfaces").unless(troubles, format!("up, with addresses: {names}")));
    findings.extend(uplinks.iter().filter(|_| uplinks.len() > 1).map(|it| role(config, it, network)));
    findings.extend(uplinks.iter().filter_map(|it| shared_address(it, uplinks)));
    // A daemon reports these itself, and one that met any at its start has refused to run.
    let holds_clsact = TcApi::of(&kernel::release()).is_ok_and(|api| api == TcApi::Clsact);
    if !is_served && holds_clsact {
        let obstructions = config.interfaces().filter_map(|name| Obstruction::of(network.link(name)?));
        findings.extend(obstructions.map(|it| Check("hooks").fault(it.cause, it.remedy)));
    }
    findings.extend(unfed_shaper(uplink, network).filter(|_| holds_clsact));
    // A B4's IPv4 route is the daemon's own, and leads into the tunnel.
    let wan = uplink.link().filter(|_| uplink.transport() == Transport::Native);
    findings.extend(wan.map(|wan| route(wan, uplinks, network)));
    // Until the first start, forwarding is rightly off.
    if is_served || datapath::is_pinned(&config.pin_dir) {
        findings.push(forwarding(config, network));
    }
    findings
}

/// SQM's usual recipe leaves this behind where clsact has kept it from adding the `ingress` qdisc.
fn unfed_shaper(uplink: &Uplink, network: &Network) -> Option<Finding> {
    let ifb = &network.links.iter().find(|link| link.is_a("ifb") && link.tc.shaper.is_some())?.name;
    let may_feed =
        |link: &Link| !link.tc.foreign_filters.is_empty() || link.diverts_ingress || link.diverts_egress;
    (!network.links.iter().any(may_feed)).then(|| {
        Check("hooks").warning(
            format!("nothing sends packets to the shaper on {ifb}: before Linux 6.6, portgate's clsact leaves no room for an ingress qdisc"),
            format!(
                "run `tc filter add dev {} ingress prio 10 protocol all u32 match u32 0 0 action mirred egress redirect dev {ifb}`",
                uplink.interface()
            ),
        )
    })
}

fn pins(config: &Config) -> Option<Finding> {
    let message = format!("pin_dir {} is not on a BPF file system", config.pin_dir.display());
    let advice = "choose a folder under /sys/fs/bpf";
    (!datapath::can_pin(&config.pin_dir)).then(|| Check("kernel").fault(message, advice))
}

fn interface(config: &Config, uplink: &Uplink, name: &str, network: &Network) -> Option<Finding> {
    let (check, is_wan) = (Check("interfaces"), name == uplink.interface());
    let Some(link) = network.link(name) else {
        let key = config.key_of(name);
        let present = Vec::from_iter(network.links.iter().map(|link| link.name.as_str())).join(", ");
        let advice = format!("create it, or set {key} to one of: {present}");
        return Some(check.fault(format!("there is no interface {name}"), advice));
    };
    if !link.up {
        let advice = format!("run `ip link set {name} up`, and check its cable");
        return Some(check.fault(format!("{name} is down, or has no carrier"), advice));
    }
    let has_ipv4 = link.ipv4().is_some();
    let has_ipv6 =
        link.addresses.iter().any(|net| matches!(net.addr(), IpAddr::V6(it) if can_end_tunnel(it)));
    let (has_address, family) = match is_wan {
        true if uplink.transport() == Transport::Tunnel => (has_ipv6, "routable IPv6"),
        false if config.forwards_ipv6() => (has_ipv4 || has_ipv6, "IPv4 or routable IPv6"),
        _ => (has_ipv4, "IPv4"),
    };
    let advice = "give it one, by DHCP or by hand: portgate assigns no addresses";
    (!has_address).then(|| check.fault(format!("{name} has no {family} address"), advice))
}

/// One of several uplinks. A standby may be down for as long as it likes.
fn role(config: &Config, uplink: &Uplink, network: &Network) -> Finding {
    let (check, name) = (Check("uplinks"), uplink.interface());
    let address = uplink.external_address().map_or("no address".into(), |it| it.to_string());
    let setting = |link: &str| sysctl::get(&format!("net/ipv4/conf/{link}/rp_filter")).unwrap_or_default();
    match interface(config, uplink, name, network) {
        _ if uplink.is_active() => check.ok(format!("{name} is active, with {address}")),
        Some(trouble) => check
            .note(format!("{name} is a standby: {}", trouble.message), trouble.advice.unwrap_or_default()),
        None if setting("all").max(setting(name)) == "1" => check.warning(
            format!("{name} is a standby with a strict rp_filter, so the kernel drops what comes in by it"),
            format!("run `sysctl net.ipv4.conf.{name}.rp_filter=2`"),
        ),
        None if uplink.link().is_some_and(|link| link.mac.is_some()) && uplink.router().is_none() => check.note(
            format!("{name} is a standby with no default route, so it can take no traffic and finds no PCP server"),
            format!("run `ip route add default via ROUTER dev {name} metric 100`"),
        ),
        None => check.ok(format!("{name} is a standby, with {address}")),
    }
}

/// The programs know an uplink by its address, when they steer a reply.
fn shared_address(uplink: &Uplink, all: &[Uplink]) -> Option<Finding> {
    let address = uplink.native_address()?;
    let first =
        all.iter().find(|it| it.native_address() == Some(address)).filter(|it| it.id() != uplink.id())?;
    let (one, other) = (first.interface(), uplink.interface());
    Some(Check("uplinks").warning(
        format!("{one} and {other} both have {address}, so a visitor is answered only by the one that the routes choose"),
        "have one of their routers give out another address",
    ))
}

fn route(wan: &Link, uplinks: &[Uplink], network: &Network) -> Finding {
    let (check, name) = (Check("route"), &wan.name);
    let advice = format!("run `ip route replace default via ROUTER dev {name}`, or correct wan.interface");
    if network.default_link == Some(wan.index) {
        return check.ok(format!("the default route leaves by {name}"));
    }
    let mut routes = network.routes.iter();
    let Some(route) = routes.find(|it| it.destination.prefix_len() == 0 && it.destination.addr().is_ipv4())
    else {
        // Policy routing may keep it in another table.
        return check.warning("the main table has no IPv4 default route", advice);
    };
    match network
        .links
        .iter()
        .find(|link| link.index == route.link && uplinks.iter().all(|it| it.index() != Some(link.index)))
    {
        Some(other) => check.fault(
            format!("the default route leaves by {}, where nothing is translated", other.name),
            format!("{advice}, or add an [[uplink]]"),
        ),
        None => check.ok(format!("the default route leaves by {name}")),
    }
}

fn forwarding(config: &Config, network: &Network) -> Finding {
    let off = config.interfaces().filter(|name| network.link(name).is_some() && !forwarding::is_on(name));
    let mut off = Vec::from_iter(off.map(|name| format!("net.ipv4.conf.{name}.forwarding")));
    if config.forwards_ipv6() && !sysctl::get("net/ipv6/conf/all/forwarding").is_ok_and(|value| value != "0")
    {
        off.push("net.ipv6.conf.all.forwarding".into());
    }
    let check = Check("forwarding");
    if off.is_empty() {
        return check.ok("on");
    }
    let advice = "restart portgate, which turns it on, and look in /etc/sysctl.d for what turned it off";
    check.fault(format!("off: {}", off.join(", ")), advice)
}

/// With no daemon to ask, this is all that is known of the next NAT.
pub fn private_wan(uplink: &Uplink) -> Option<Finding> {
    let address = uplink.native_address().filter(|&address| !is_public(address))?;
    Some(Check("upstream").warning(
        format!("the WAN address {address} is not public, so ports open only if the next NAT serves PCP"),
        "start the daemon, which looks for that server, or ask with `portgate pcp announce`",
    ))
}
