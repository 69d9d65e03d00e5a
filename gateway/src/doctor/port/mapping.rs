//! The step of the gateway's own mapping: what has the port, or why nothing does.

use std::net::SocketAddr;
use std::time::Duration;

use super::AskedPort;
use super::holder::{Holder, Opening, Search, has, shift};
use crate::admin::{Cause, MappingRow, Source};
use crate::doctor::forwards::{self, span};
use crate::doctor::{Check, Finding};
use crate::net::Protocol;
use crate::uplink::Translation;
use crate::wire::pcp::SERVER_PORT;

const CHECK: Check = Check("mapping");
/// So many other mappings of the port are named.
const MAX_OTHERS: usize = 4;

impl Search<'_> {
    pub fn findings(&self) -> Vec<Finding> {
        let AskedPort { protocol, port, .. } = self.asked;
        let mut findings = Vec::new();
        if !self.others.is_empty() {
            let named =
                Vec::from_iter(self.others.iter().take(MAX_OTHERS).map(ToString::to_string)).join(", ");
            let more = if self.others.len() > MAX_OTHERS { " and more" } else { "" };
            let advice =
                format!("to follow one of them, run `portgate doctor {protocol} {}`", self.others[0]);
            findings.push(CHECK.note(format!("other mappings have the port on {named}{more}"), advice));
        }
        findings.extend(self.unapplied.first().map(|row| match self.gateway.status() {
            Some(_) => Finding { check: CHECK.0, ..forwards::not_read(row) },
            None => forwards::not_in_kernel(self.gateway, CHECK, row),
        }));
        match &self.holder {
            Holder::Mapping(opening) => findings.extend(self.judge(opening)),
            Holder::Service(_) if self.is_pcp() => findings.push(CHECK.fault(
                format!("udp port {port} is that of portgate's PCP and NAT-PMP server, which never answers the WAN"),
                "ask from a LAN, or choose another public port",
            )),
            Holder::Service(address) => findings.push(CHECK.ok(format!(
                "none is needed: a service of the gateway's has {protocol} {}",
                SocketAddr::new(*address, port)
            ))),
            Holder::Rule(place) => findings.push(CHECK.warning(
                format!("none: portgate leaves the port to {place}, and does not follow it further"),
                "`nft --handle list ruleset` shows where that rule leads",
            )),
            Holder::Nobody => findings.push(self.none()),
        }
        findings
    }

    fn is_pcp(&self) -> bool {
        let pcp = &self.gateway.config.pcp;
        (pcp.enabled || pcp.natpmp) && (self.asked.protocol, self.asked.port) == (Protocol::UDP, SERVER_PORT)
    }

    fn judge(&self, opening: &Opening) -> Vec<Finding> {
        let Some(row) = &opening.row else {
            return vec![CHECK.ok(format!("none is needed: {} is routed as it is", opening.host.ip()))];
        };
        let what = describe(row, opening, self.gateway.status().is_some());
        // The steps before and after this one judge the next NAT and the way to the host.
        let is_here = |cause| !matches!(cause, Cause::NoLan | Cause::UpstreamPartial | Cause::EveryPort);
        let trouble = row.trouble.as_ref().filter(|it| !it.in_force || is_here(it.cause));
        let mut findings = vec![match (trouble, &self.kernel) {
            (Some(trouble), _) => Finding { check: CHECK.0, ..forwards::trouble(trouble) },
            _ if !row.enabled => CHECK.fault(
                format!("{what}, but is disabled"),
                "turn it on in the application that has made it, which sends NewEnabled = 0",
            ),
            (_, Some(Ok(kernel))) if kernel.lacks(row) => forwards::not_in_kernel(self.gateway, CHECK, row),
            (_, Some(Err(unread))) => CHECK
                .warning(format!("{what}; {}", unread.message), unread.advice.as_deref().unwrap_or_default()),
            _ => CHECK.ok(what),
        }];
        findings.extend((!row.filters.is_empty()).then(|| {
            let key = if row.source == Source::Static {
                "the forward's `from`"
            } else {
                "the application's filter"
            };
            CHECK.warning(
                format!("it admits only {}", row.filters.join(", ")),
                format!(
                    "try it from there, or widen {key}; `portgate monitor` shows each visitor that is dropped"
                ),
            )
        }));
        findings
    }

    fn none(&self) -> Finding {
        let AskedPort { protocol, port, address } = self.asked;
        let moved = self.near.iter().filter(|row| row.in_force).find_map(|row| {
            let ends = [row.external, row.internal.parse().ok()?];
            let first = ends.into_iter().find(|end| has(row, *end, self.asked))?;
            let public = SocketAddr::new(row.public.ip(), shift(row.public.port(), first, port)?);
            address.is_none_or(|it| it == public.ip()).then_some((row, public))
        });
        match moved {
            Some((row, public)) => CHECK.fault(
                format!("nothing has this public port, but {} is open at {public}", row.destination()),
                format!("connect to {public}, which `portgate doctor {protocol} {public}` follows"),
            ),
            _ if address.is_some_and(|it| it.is_ipv6()) => CHECK.fault(
                format!("no pinhole is open for {protocol} port {port}"),
                format!("have the host ask for one, as `portgate pcp map {protocol} {port}` does there"),
            ),
            _ if self.gateway.status().is_none() && self.uplink.translation() == Translation::None => CHECK
                .warning(
                    "not checked: without a NAT here, the daemon alone knows which ports are mapped",
                    "run this again when the daemon answers",
                ),
            _ => {
                let low = if port < 1024 { ": by default policy.rules denies ports below 1024" } else { "" };
                CHECK.fault(
                    format!("no forward and no mapping has {protocol} port {port}"),
                    format!(
                        "run `portgate mappings add {protocol} {port} HOST`; if an application asks for the port, \
                         `portgate monitor` shows its request and any refusal{low}"
                    ),
                )
            }
        }
    }
}

/// `is_listed` is false if the row comes from the kernel, which knows neither its source nor its lease.
fn describe(row: &MappingRow, opening: &Opening, is_listed: bool) -> String {
    let is_static = row.source == Source::Static;
    let kind = match row.external.port() {
        _ if row.pinhole => "a pinhole".into(),
        0 => "a mapping of every port".into(),
        first if row.ports > 1 => format!("the range {first}-{}", span(first, row.ports).end()),
        _ if is_static && is_listed => "a forward".into(),
        _ => "a mapping".to_owned(),
    };
    let by = if is_static { String::new() } else { format!(" by {}", row.sources()) };
    let behind = opening.tunnel.map(|b4| format!(" behind {b4}")).unwrap_or_default();
    let left = row
        .expires_in
        .map(|it| format!(", for {} more", humantime::format_duration(Duration::from_secs(it))));
    let leads = match opening.external == opening.host {
        true => format!("admits visitors to {}", opening.host),
        false => format!("leads {} to {}{behind}", opening.external, opening.host),
    };
    format!("{kind}{by} {leads}{}", left.unwrap_or_default())
}
