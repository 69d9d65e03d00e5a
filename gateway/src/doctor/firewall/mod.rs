//! Follows the packets that a gateway needs through the host's nftables ruleset.

mod captures;
mod packet;
mod ruleset;

use std::io::ErrorKind;
use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use self::packet::Packet;
use self::ruleset::Ruleset;
use super::{Check, Finding, Level};
use crate::admin::{MappingRow, Status, UpstreamState, UpstreamStatus};
use crate::config::{Config, DatapathMode, UpstreamProtocol};
use crate::datapath::PacketPath;
use crate::host::detour::ROUTED as DETOUR;
use crate::host::{Link, Network};
use crate::uplink::{Transport, Uplink};

const CHECK: Check = Check("firewall");
const SSDP_GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);

/// Addresses that no rule names: one that was withdrawn from use (RFC 7526), and one of those that stand in for hosts.
const SOME_SERVER: Ipv4Addr = Ipv4Addr::new(192, 88, 99, 77);
const SOME_STAND_IN: Ipv4Addr = Ipv4Addr::new(252, 0, 0, 2);

/// A packet that must pass a hook untouched.
struct Need {
    hook: &'static str,
    packet: Packet,
    /// Completes "drops" or "translates".
    what: String,
    remedy: String,
    level: Level,
}

impl Need {
    fn new(hook: &'static str, packet: Packet, what: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { hook, packet, what: what.into(), remedy: remedy.into(), level: Level::Fault }
    }

    /// A need whose remedy is to accept what `rule` matches.
    fn admitted(hook: &'static str, packet: Packet, what: impl Into<String>, rule: &str) -> Self {
        Self::new(hook, packet, what, format!("put `{rule} accept` before it"))
    }
}

pub fn examine(
    config: &Config,
    uplinks: &[Uplink],
    network: &Network,
    status: Option<&Status>,
    mappings: &[MappingRow],
) -> Vec<Finding> {
    let mut troubles = Vec::from_iter(legacy_tables());
    match read() {
        Ok(ruleset) => {
            let needs = uplinks.iter().flat_map(|uplink| needs(config, uplink, network, status));
            for finding in needs.flat_map(|need| judge(&ruleset, &need)) {
                if troubles.iter().all(|known| known.message != finding.message) {
                    troubles.push(finding);
                }
            }
            troubles.extend(captures::examine(&ruleset, config, uplinks, network, mappings));
        }
        Err(error) => troubles
            .push(CHECK.warning(format!("not checked: {error:#}"), "install nftables, and run this as root")),
    }
    CHECK.unless(troubles, "no nftables rule is in the way")
}

fn read() -> Result<Ruleset> {
    let list = |program| Command::new(program).args(["--json", "list", "ruleset"]).output();
    // `su` leaves /usr/sbin out of the path.
    let output = match list("nft") {
        Err(error) if error.kind() == ErrorKind::NotFound => list("/usr/sbin/nft"),
        output => output,
    };
    let output = output.context("cannot run nft")?;
    ensure!(output.status.success(), "nft failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ruleset::parse(&String::from_utf8_lossy(&output.stdout)).context("cannot read what nft lists")
}

fn legacy_tables() -> Option<Finding> {
    let names = std::fs::read_to_string("/proc/thread-self/net/ip_tables_names").ok()?;
    let message = format!("not checked: iptables-legacy has {}", Vec::from_iter(names.lines()).join(", "));
    let advice = "look for DROP, MASQUERADE and SNAT in `iptables-legacy-save`";
    (!names.is_empty()).then(|| CHECK.warning(message, advice))
}

fn judge(ruleset: &Ruleset, need: &Need) -> Vec<Finding> {
    let Need { what, remedy, .. } = need;
    let (does, may) =
        if need.hook == "postrouting" { ("translates", "translate") } else { ("drops", "drop") };
    let findings = ruleset.obstacles(need.hook, &need.packet).map(|obstacle| match obstacle.is_certain {
        true => CHECK.at(need.level, format!("{} {does} {what}", obstacle.place), remedy),
        // A rule that is meant for other traffic does no harm.
        false if need.hook == "postrouting" => CHECK.note(
            format!("{} may {may} some {what}", obstacle.place),
            "nothing, if that is what it is for: such flows work, as the gateway's own, on the slow path",
        ),
        false => CHECK.warning(
            format!("{} may {may} {what}", obstacle.place),
            format!("a rule on the way could not be judged; unless it sees to this, {remedy}"),
        ),
    });
    findings.collect()
}

fn needs(config: &Config, uplink: &Uplink, network: &Network, status: Option<&Status>) -> Vec<Need> {
    let relay = status.and_then(|status| status.uplinks.get(uplink.id().index())).map(|it| it.upstream);
    let has_fast_path = match status {
        Some(status) => {
            status.datapath.interfaces.iter().any(|it| it.reason.is_none() || it.path != PacketPath::Tc)
        }
        None => config.datapath.mode != DatapathMode::Tc && uplink.changes_packets(),
    };
    let mut needs = Vec::new();
    for lan in config.lan.interfaces.iter().filter_map(|name| network.link(name)) {
        if let Some(host) = some_host(lan) {
            needs.extend(forwarded(config, uplink, &lan.name, Some(host), has_fast_path));
        }
        if config.nat64.is_some() {
            let (packet, name) = (Packet::between(&lan.name, DETOUR).over_ipv6(), &lan.name);
            let rule = format!("iifname {name:?} oifname {DETOUR:?}");
            needs.push(Need::admitted("forward", packet, format!("NAT64 flows from {name}"), &rule));
        }
        if config.firewall6.enabled {
            needs.extend(forwarded6(config, uplink, &lan.name));
        }
        needs.extend(
            served(config, lan).into_iter().filter(|_| !config.lan.no_port_mapping.contains(&lan.name)),
        );
    }
    if config.nat64.is_some() || config.aftr.is_some() {
        needs.extend(forwarded(config, uplink, DETOUR, None, has_fast_path));
    }
    let is_announced = |it: UpstreamStatus| {
        !matches!(it.state, UpstreamState::Off | UpstreamState::NotNeeded)
            && it.protocol != Some(UpstreamProtocol::Upnp)
    };
    if uplink.is_active() && relay.is_some_and(is_announced) {
        needs.push(announcements(uplink));
    }
    needs
}

/// The last address of the LAN's subnet.
fn some_host(lan: &Link) -> Option<Ipv4Addr> {
    lan.addresses.iter().find_map(|net| if let IpNet::V4(net) = net { net.hosts().next_back() } else { None })
}

fn forwarded(
    config: &Config,
    uplink: &Uplink,
    lan: &str,
    host: Option<Ipv4Addr>,
    has_fast_path: bool,
) -> Vec<Need> {
    // This is the WAN as the `forward` chain sees it.
    let wan = uplink.ipv4_interface();
    let outbound = Packet { source: host, ..Packet::between(lan, wan) };
    let mut inbound = Packet { destination: host, ..Packet::between(wan, lan) };
    let mut admits = format!("iifname {wan:?} oifname {lan:?}");
    let flows = format!("new flows from {lan}");
    let mut needs = vec![Need::admitted(
        "forward",
        outbound.clone(),
        &flows,
        &format!("iifname {lan:?} oifname {wan:?}"),
    )];
    let is_exempt = host.is_some_and(|host| config.nat.exempt_sources.iter().any(|net| net.contains(&host)));
    if is_exempt {
        return needs;
    } else if uplink.changes_packets() {
        inbound.mark = config.datapath.mark;
        admits = is_marked(inbound.mark);
        let remedy = "delete that rule, or keep these hosts out of it: portgate cannot tell them apart behind another NAT";
        let outbound =
            Packet { source: host.or(Some(SOME_STAND_IN)), destination: Some(SOME_SERVER), ..outbound };
        needs.push(Need::new("postrouting", outbound, flows, remedy));
    }
    for protocol in ["tcp", "udp"] {
        let packet = Packet { protocol, ..inbound.clone() };
        needs.push(Need::admitted("forward", packet, "packets to mapped ports", &admits));
    }
    if has_fast_path {
        let what = "packets of flows that conntrack has lost to the fast path";
        needs.push(Need::admitted("forward", Packet { state: "invalid", ..inbound }, what, &admits));
    }
    needs
}

fn forwarded6(config: &Config, uplink: &Uplink, lan: &str) -> [Need; 2] {
    let (wan, mark) = (uplink.interface(), config.datapath.mark);
    let outbound = Packet::between(lan, wan).over_ipv6();
    let inbound = Packet { mark, ..Packet::between(wan, lan).over_ipv6() };
    [
        Need::admitted(
            "forward",
            outbound,
            format!("new IPv6 flows from {lan}"),
            &format!("iifname {lan:?} oifname {wan:?}"),
        ),
        Need::admitted("forward", inbound, "packets to pinholes", &is_marked(mark)),
    ]
}

fn is_marked(mark: u32) -> String {
    format!("meta mark & {mark:#x} == {mark:#x}")
}

fn served(config: &Config, lan: &Link) -> Vec<Need> {
    let (own, name) = (lan.ipv4(), &lan.name);
    let upnp = config.upnp.enabled && own.is_some();
    let services = [
        (config.pcp.enabled || config.pcp.natpmp, "PCP and NAT-PMP", "udp", 5351, own),
        (upnp, "UPnP discovery", "udp", 1900, Some(SSDP_GROUP)),
        (upnp, "UPnP control", "tcp", config.upnp.port, own),
    ];
    let enabled = services.into_iter().filter(|service| service.0);
    let needs = enabled.map(|(_, service, protocol, port, destination)| {
        let packet =
            Packet { protocol, port, source: some_host(lan), destination, ..Packet::between(name, "") };
        let packet = if own.is_some() { packet } else { packet.over_ipv6() };
        let rule = format!("iifname {name:?} {protocol} dport {port}");
        Need::admitted("input", packet, format!("{service} from {name}"), &rule)
    });
    needs.collect()
}

/// Blocked announcements are only a warning: the next renewal still mends what the server has lost
/// (RFC 6887 §14).
fn announcements(uplink: &Uplink) -> Need {
    let wan = uplink.interface();
    let packet = Packet { protocol: "udp", source_port: 5351, port: 5350, ..Packet::between(wan, "") };
    let packet = if uplink.transport() == Transport::Tunnel { packet.over_ipv6() } else { packet };
    let rule = format!("iifname {wan:?} udp sport 5351");
    Need { level: Level::Warning, ..Need::admitted("input", packet, "the next NAT's announcements", &rule) }
}
