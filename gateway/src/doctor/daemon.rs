//! What the daemon's status says.

use gateway_common::counters::DropReason;

use super::{Check, Finding, Level, paths, upstream};
use crate::admin::{NoDaemon, Status, Trouble, UplinkStatus};
use crate::config::Config;
use crate::datapath::{self, Flood};
use crate::portlog::Totals;
use crate::uplink::{Transport, Uplink};

const NEARLY_FULL_PERCENT: u64 = 90;

/// Each drop for lack of room, with what makes more.
const SHORTAGES: &[(DropReason, &str)] = &[
    (DropReason::SessionsFull, "raise nat.max_sessions"),
    (DropReason::MappingsFull, "raise nat.max_sessions"),
    (DropReason::HostsFull, "raise nat.max_sessions"),
    (DropReason::PortsExhausted, "widen wan.ports, or with blocks raise carrier.blocks_per_subscriber"),
    (DropReason::PoolExhausted, "add to wan.addresses, or lower carrier.port_block"),
    (DropReason::SessionQuota, "raise nat.sessions_per_subscriber"),
    (DropReason::VisitorQuota, "raise nat.visitors_per_subscriber or nat.max_sessions"),
    (DropReason::PortQuota, "raise nat.ports_per_subscriber"),
    (DropReason::HostQuota, "raise nat.hosts_per_subscriber"),
];

pub fn presence(answer: &anyhow::Result<Status>, config: Option<&Config>) -> Finding {
    let check = Check("daemon");
    match answer {
        Ok(status) if status.terminated => check.fault(
            "a UPnP control point has ended the connection, and nothing is forwarded",
            "restart portgate; upnp.administrators says who may do this",
        ),
        Ok(status) => check.ok(format!("portgate {} serves", status.version)),
        Err(error) if error.is::<NoDaemon>() => check.fault(
            if config.is_some_and(|config| datapath::is_pinned(&config.pin_dir)) {
                "not running: the kernel goes on translating, but no port can be opened or renewed"
            } else {
                "not running, and nothing is translated"
            },
            "run `systemctl start portgate`, or `portgate run`; `journalctl -u portgate` says why it ended",
        ),
        Err(error) => {
            check.fault(format!("{error:#}"), "run this as root; if that fails too, restart portgate")
        }
    }
}

pub fn examine(status: &Status, configured: Option<(&Config, &Uplink)>) -> Vec<Finding> {
    let mut findings = paths::examine(status, configured.map(|(config, _)| config));
    let is_b4 = configured.is_some_and(|(_, uplink)| uplink.transport() == Transport::Tunnel);
    findings.extend(is_b4.then(|| tunnel(status)));
    // A B4 with no tunnel has nobody to ask, and an uplink with an outer address needs nobody.
    let has_outer_address = status.active_uplink().is_some_and(UplinkStatus::has_outer_address);
    findings.extend(
        ((!is_b4 || status.tunnel.is_some()) && !has_outer_address)
            .then(|| upstream::relay(status.upstream, status.external_address, status.public_address)),
    );
    findings.extend(status.uplinks.iter().filter_map(upstream::leftovers));
    findings.extend(status.uplinks.iter().filter_map(|it| it.upstream.firewall6).map(upstream::firewall6));
    findings.extend(status.uplinks.iter().flat_map(uplink));
    findings.extend(status.forward_troubles.iter().map(forward));
    findings.extend(tables(status));
    findings.extend(status.datapath.floods.iter().map(flood));
    findings.push(match &status.store_error {
        Some(error) => Check("store").fault(
            format!("no mapping can be added, renewed or deleted: {error}"),
            "make room in state_dir, or make it writable; the daemon then recovers by itself",
        ),
        None => Check("store").ok("no write has failed"),
    });
    findings.extend(status.port_log.iter().flat_map(port_log));
    let advice = "mend what it names, and reload again";
    findings.extend(status.reloads.error.as_ref().map(|error| Check("reload").fault(error, advice)));
    findings
}

fn tunnel(status: &Status) -> Finding {
    let check = Check("tunnel");
    match status.tunnel {
        Some(tunnel) => check.ok(format!("{} to {}", tunnel.b4, tunnel.aftr)),
        None => check.fault(
            "there is no tunnel to the AFTR",
            "see that wan.aftr resolves over IPv6, and that an IPv6 route leads there by the WAN",
        ),
    }
}

/// What an uplink lacks is no fault while clients are not told its address.
fn uplink(status: &UplinkStatus) -> Vec<Finding> {
    let name = &status.interface;
    let is_ready_standby = !status.active && status.up && status.external_address.is_some();
    let relay = (is_ready_standby && !status.has_outer_address())
        .then(|| upstream::relay(status.upstream, status.external_address, status.public_address));
    let relay = relay.map(|it| Finding {
        level: it.level.min(Level::Note),
        message: format!("on {name}: {}", it.message),
        ..it
    });
    let level = if status.active { Level::Warning } else { Level::Note };
    let advice = "nothing, unless it must be open there: then free the port, and it opens by itself";
    let troubles =
        status.troubles.iter().map(|it| Check("uplinks").at(level, format!("on {name}: {it}"), advice));
    relay.into_iter().chain(troubles).collect()
}

fn forward(trouble: &Trouble) -> Finding {
    let message = format!("the forward of {trouble}");
    match trouble.in_force {
        true => Check("forwards").warning(message, "correct the forward, unless that is as you meant it"),
        false => Check("forwards").fault(
            message,
            "mend that, or change the forward; it is tried again by itself, and at each reload",
        ),
    }
}

fn tables(status: &Status) -> Vec<Finding> {
    let (check, sessions) = (Check("tables"), status.datapath.sessions);
    let room = Some(u64::from(status.max_sessions)).filter(|&room| room > 0);
    let used = format!("{sessions}{} sessions", room.map(|room| format!(" of {room}")).unwrap_or_default());
    let advice = "raise nat.max_sessions and reload, or shorten the timeouts in [nat]";
    let mut troubles = Vec::from_iter(match room {
        Some(room) if sessions >= room && status.datapath.nothing_gives_way => {
            Some(check.fault(format!("full, with {used}: new flows fail"), advice))
        }
        Some(room) if sessions >= room => {
            Some(check.warning(format!("full, with {used}: closed and unconfirmed ones give way"), advice))
        }
        Some(room) if sessions * 100 >= room * NEARLY_FULL_PERCENT => {
            Some(check.warning(format!("nearly full, with {used}"), advice))
        }
        _ => None,
    });
    // The counters do not say when, so these may be long past.
    let mut counted = |count: u64, what: String, remedy: &str| {
        let advice = format!("if the count still rises, {remedy}");
        troubles.extend((count > 0).then(|| check.warning(format!("{what} so far: {count}"), advice)));
    };
    for (reason, remedy) in SHORTAGES {
        let count = status.datapath.drops.get(reason.name()).copied().unwrap_or(0);
        counted(count, format!("packets dropped as {}", reason.name()), remedy);
    }
    let over_quota = status.refusals.values().filter_map(|reasons| reasons.get("quota")).sum();
    counted(over_quota, "requests refused for a quota".into(), "raise policy.mappings_per_subscriber");
    check.unless(troubles, used)
}

fn flood(flood: &Flood) -> Finding {
    Check("flood").warning(
        flood.to_string(),
        "nothing, unless drops for visitor_quota rise: then completed connections fill the port's budget, so close \
         them on the host, or raise nat.visitors_per_subscriber or nat.max_sessions",
    )
}

fn port_log(totals: &Totals) -> Vec<Finding> {
    let check = Check("log");
    let failing = totals.error.as_ref().map(|error| {
        check.fault(
            format!("the port log cannot be written: {error}"),
            "make room in state_dir/port-log, or make it writable; the records that wait are then written",
        )
    });
    let lost = totals.lost.by_place().into_iter().filter(|&(_, count)| count > 0).map(|(place, count)| {
        let advice = match place {
            "export" => "see that a collector listens at carrier.ipfix",
            _ => "`portgate whois` says when an answer falls into that gap",
        };
        check.warning(format!("records lost so far ({place}): {count}"), advice)
    });
    check.unless(failing.into_iter().chain(lost).collect(), "no record is lost")
}
