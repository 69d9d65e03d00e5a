//! What the kernel and the interfaces say, whether or not a daemon runs.

use std::net::IpAddr;

use super::gateway::Gateway;
use super::{Check, Finding, border};
use crate::config::{Config, can_end_tunnel};
use crate::datapath;
use crate::host::{Link, detour, forwarding, guard, kernel, sysctl};
use crate::uplink::{Transport, Uplink};

const INTERFACES: Check = Check("interfaces");

pub fn kernel() -> Finding {
    let (check, (major, minor), release) = (Check("kernel"), kernel::OLDEST, kernel::release());
    if kernel::version(&release) >= kernel::OLDEST {
        return check.ok(format!("Linux {release}"));
    }
    check.fault(format!("Linux {release} is too old"), format!("boot Linux {major}.{minor} or later"))
}

pub fn examine(gateway: &Gateway) -> Vec<Finding> {
    let Gateway { config, uplinks, .. } = gateway;
    let mut findings = Vec::from_iter(pins(config));
    let is_standby = |name: &&str| uplinks.iter().any(|it| it.interface() == *name && !it.is_active());
    let needed = || config.interfaces().filter(|name| !is_standby(name));
    let troubles = needed().filter_map(|name| interface(gateway, name)).chain(aftr(gateway)).collect();
    let names = Vec::from_iter(needed()).join(", ");
    findings.extend(INTERFACES.unless(troubles, format!("up, with addresses: {names}")));
    findings.extend(uplinks.iter().filter(|_| uplinks.len() > 1).map(|it| role(gateway, it)));
    findings.extend(uplinks.iter().filter_map(|it| shared_address(it, uplinks)));
    findings
}

fn pins(config: &Config) -> Option<Finding> {
    let message = format!("pin_dir {} is not on a BPF file system", config.pin_dir.display());
    let advice = "choose a folder under /sys/fs/bpf";
    (!datapath::can_pin(&config.pin_dir)).then(|| Check("kernel").fault(message, advice))
}

/// What a configured interface lacks for the gateway's role.
pub fn interface(gateway: &Gateway, name: &str) -> Option<Finding> {
    let Gateway { config, network, .. } = gateway;
    let Some(link) = network.link(name) else {
        let key = config.key_of(name);
        let present = Vec::from_iter(network.links.iter().map(|link| link.name.as_str())).join(", ");
        let advice = format!("create it, or set {key} to one of: {present}");
        return Some(INTERFACES.fault(format!("there is no interface {name}"), advice));
    };
    if !link.up {
        let advice = format!("run `ip link set {name} up`, and check its cable");
        return Some(INTERFACES.fault(format!("{name} is down, or has no carrier"), advice));
    }
    if let Some(Link { name: controller, .. }) = network.controller_of(name) {
        let advice = format!("name {controller} in {}, and give it the addresses", config.key_of(name));
        return Some(
            INTERFACES.fault(format!("{name} is a port of {controller}, which takes its packets"), advice),
        );
    }
    let has_ipv4 = link.ipv4().is_some();
    let mut ipv6 =
        link.addresses.iter().filter_map(|net| if let IpAddr::V6(it) = net.addr() { Some(it) } else { None });
    // A router needs only a link-local address on a link, and may have its routable one on any other.
    let has_ipv6 = ipv6.clone().next().is_some();
    let serves_ipv6 =
        config.nat64.is_some() || config.aftr.is_some() || config.firewall6.enabled || border::is_one(config);
    let (has_address, family) = match gateway.uplinks.iter().find(|it| it.interface() == name) {
        Some(uplink) if uplink.is_b4() => {
            let has_tunnel =
                gateway.status().and_then(|it| it.tunnel).is_some_and(|it| gateway.owns(it.b4.into()));
            (has_tunnel || ipv6.any(can_end_tunnel), "routable IPv6")
        }
        Some(uplink) if uplink.is_line() || gateway.is_ipv6_only() => (has_ipv6, "IPv6"),
        // A pool may be routed to a link that has no address of its own.
        Some(uplink) => {
            let is_unnumbered = uplink.native_address().is_some() && network.default_link == Some(link.index);
            (has_ipv4 || is_unnumbered, "IPv4")
        }
        None if serves_ipv6 => (has_ipv4 || has_ipv6, "IPv4 or IPv6"),
        None => (has_ipv4, "IPv4"),
    };
    let advice = "give it one, by DHCP or by hand: portgate assigns no addresses";
    (!has_address).then(|| INTERFACES.fault(format!("{name} has no {family} address"), advice))
}

pub fn aftr(gateway: &Gateway) -> Option<Finding> {
    let address = gateway.config.aftr?.address;
    (!gateway.owns(address.into())).then(|| {
        INTERFACES.fault(
            format!("no interface has aftr.address, {address}, so the B4s find no AFTR"),
            format!(
                "run `ip address add {address}/128 dev lo` and have it routed here, or correct aftr.address"
            ),
        )
    })
}

/// One of several uplinks. A standby may be down for as long as it likes.
fn role(gateway: &Gateway, uplink: &Uplink) -> Finding {
    let (check, name) = (Check("uplinks"), uplink.interface());
    let address = uplink.external_address().map_or("no address".into(), |it| it.to_string());
    match interface(gateway, name) {
        _ if uplink.is_active() => check.ok(format!("{name} is active, with {address}")),
        Some(trouble) => check
            .note(format!("{name} is a standby: {}", trouble.message), trouble.advice.unwrap_or_default()),
        None if let Some(trouble) = strict_filter(uplink) => trouble,
        None if uplink.transport() == Transport::Native && uplink.link().is_some_and(|link| link.mac.is_some()) && uplink.router().is_none() => check.note(
            format!("{name} is a standby with no default route, so it can take no traffic and finds no PCP server"),
            format!("run `ip route add default via ROUTER dev {name} metric 100`"),
        ),
        None => check.ok(format!("{name} is a standby, with {address}")),
    }
}

pub fn strict_filter(uplink: &Uplink) -> Option<Finding> {
    let name = uplink.ipv4_interface();
    let setting = |link: &str| sysctl::get(&format!("net/ipv4/conf/{link}/rp_filter")).unwrap_or_default();
    (!uplink.is_active() && setting("all").max(setting(name)) == "1").then(|| {
        Check("uplinks").warning(
            format!("{name} is a standby with a strict rp_filter, so the kernel drops what comes in by it"),
            format!("run `sysctl net.ipv4.conf.{name}.rp_filter=2`"),
        )
    })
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

pub fn forwarding<'a>(gateway: &Gateway, interfaces: impl Iterator<Item = &'a str>) -> Finding {
    let Gateway { config, network, .. } = gateway;
    // The kernel receives from one end of the detour alone.
    let off = interfaces
        .filter(|&name| name != detour::FAR)
        .filter(|name| network.link(name).is_some() && !forwarding::is_on(name));
    let mut off = Vec::from_iter(off.map(|name| format!("net.ipv4.conf.{name}.forwarding")));
    if config.forwards_ipv6() && !sysctl::get("net/ipv6/conf/all/forwarding").is_ok_and(|value| value != "0")
    {
        off.push("net.ipv6.conf.all.forwarding".into());
    }
    let check = Check("forwarding");
    if off.is_empty() {
        return check.ok("on");
    }
    let advice = format!(
        "{}, which turns it on, and look in /etc/sysctl.d for what turned it off",
        gateway.daemon.remedy()
    );
    check.fault(format!("off: {}", off.join(", ")), advice)
}

/// The guard also stops what portgate has no part in, such as a container's packets.
pub fn guard(gateway: &Gateway) -> Option<Finding> {
    guard::is_closed().ok()?.then(|| {
        Check("forwarding").fault(
            "the routing rules of portgate-guard.service discard every forwarded packet until portgate has attached",
            format!("{}, which lifts them; or run `portgate detach` to forward without it", gateway.daemon.remedy()),
        )
    })
}
