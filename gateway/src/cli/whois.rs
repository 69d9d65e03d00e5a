//! `portgate whois`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{ConfigFile, output};
use crate::admin::{self, NoDaemon, Present, Query};
use crate::config::Config;
use crate::net::Protocol;
use crate::portlog::{self, Findings, Gap, Kind, Period, Settings, Span, Tenure, Time};

#[derive(clap::Args)]
pub struct Args {
    /// The external address and port, such as 203.0.113.9:40000
    #[arg(value_name = "ADDRESS:PORT")]
    external: SocketAddrV4,
    /// A past time: 2026-03-01T14:30:00Z, 2026-03-01T15:30:00+01:00, seconds since 1970, or "10m ago"
    #[arg(long, value_name = "TIME", value_parser = past)]
    at: Option<Period>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn past(text: &str) -> Result<Period, String> {
    let (period, now) = (text.parse::<Period>()?, Time::now());
    if period.first <= now {
        Ok(period)
    } else {
        Err(format!("{} is in the future: it is {now}", period.first))
    }
}

#[derive(Serialize)]
struct Answer {
    external: SocketAddrV4,
    at: Time,
    /// Set if all the holders are one subscriber.
    subscriber: Option<IpAddr>,
    holders: Vec<Holder>,
    /// Whose fixed block the port is in, by today's configuration.
    reserved_for: Option<Ipv4Addr>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Holder {
    subscriber: IpAddr,
    kind: &'static str,
    ports: (u16, u16),
    protocol: Option<String>,
    internal: Option<SocketAddr>,
    from: Option<Time>,
    until: Option<Time>,
    certain: bool,
}

impl Holder {
    /// A mapping that the kernel has now.
    fn live(Tenure { subscriber, ports, kind, .. }: Tenure) -> Self {
        let (kind, protocol, internal) = match kind {
            Kind::Block => ("block", None, None),
            Kind::Mapping { protocol: 1, internal } => ("mapping", Some("icmp".to_owned()), Some(internal)),
            Kind::Mapping { protocol, internal } => {
                ("mapping", Some(Protocol(protocol).to_string()), Some(internal))
            }
        };
        Self { subscriber, kind, ports, protocol, internal, from: None, until: None, certain: true }
    }

    fn logged(span: &Span) -> Self {
        Self { from: Some(span.from), until: span.until, certain: span.certain, ..Self::live(span.tenure) }
    }

    fn row(&self) -> [String; 5] {
        let ports = match self.ports {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        let held = match (&self.protocol, self.internal) {
            (Some(protocol), Some(internal)) => format!("{protocol} {ports} to {internal}"),
            _ => format!("block {ports}"),
        };
        let time = |time: Option<Time>| time.map_or("-".to_owned(), |time| time.to_string());
        let doubt = if self.certain { "" } else { "UNCERTAIN" };
        [self.subscriber.to_string(), held, time(self.from), time(self.until), doubt.to_owned()]
    }
}

/// Fails if nobody held the port, as `grep` does.
pub fn run(file: &ConfigFile, args: &Args) -> Result<ExitCode> {
    let answer = answer(&file.load_or_default()?, args)?;
    if args.json {
        output::json(&answer)?;
    } else {
        print(&answer)?;
    }
    Ok(if answer.holders.is_empty() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn answer(config: &Config, &Args { external, at, .. }: &Args) -> Result<Answer> {
    let (period, settings) = (at.unwrap_or_else(|| Time::now().into()), Settings::of(config));
    let present = match admin::ask::<Present>(&config.run_dir, &Query::Whois { external }) {
        // The files answer without a daemon.
        Err(error) if error.is::<NoDaemon>() && (at.is_some() || settings.folder.exists()) => None,
        present => Some(present?),
    };
    let is_current = present.as_ref().is_some_and(|present| present.logged);
    let mut found = Findings::default();
    if at.is_some() || settings.limit > 0 || present.is_none() {
        found = portlog::search(&settings.folder, external, period)?;
    }
    ensure!(
        at.is_none() || found.oldest.is_some() || !found.faults.is_empty(),
        "there is no port log in {}; to keep one from now on, set carrier.log_megabytes",
        settings.folder.display()
    );
    let is_stale = !is_current && found.newest.is_some_and(|newest| newest < period.last);
    let mut holders = Vec::from_iter(found.spans.iter().map(Holder::logged));
    holders.iter_mut().filter(|it| is_stale && it.until.is_none()).for_each(|it| it.certain = false);
    for live in present.filter(|_| at.is_none()).into_iter().flat_map(|it| it.mappings).map(Holder::live) {
        if !holders.iter().any(|it| (it.subscriber, &it.protocol) == (live.subscriber, &live.protocol)) {
            holders.push(live);
        }
    }
    let mut warnings = warnings(&found, period, is_stale);
    if at.is_some() && config.carrier.port_block.is_none() {
        warnings.push("without carrier.port_block, the log has explicit mappings alone, and no flows".into());
    }
    let subscriber =
        holders.first().map(|it| it.subscriber).filter(|&one| holders.iter().all(|it| it.subscriber == one));
    Ok(Answer {
        external,
        at: period.first,
        subscriber,
        holders,
        reserved_for: reserved_for(config, external),
        warnings,
    })
}

fn warnings(found: &Findings, period: Period, is_stale: bool) -> Vec<String> {
    let gaps = found.gaps.iter().map(|&Gap { after, time, lost }| match lost {
        Some(count) => format!("{count} records from between {after} and {time} are lost"),
        None => format!("records may be lost between {after} and {time}, as by a crash or a reboot"),
    });
    let oldest = found.oldest.filter(|&oldest| period.last < oldest);
    let oldest = oldest.map(|oldest| format!("the log is complete only from {oldest} on"));
    let newest = found.newest.filter(|_| is_stale);
    let newest = newest.map(|newest| format!("the log ends at {newest}, and nothing is being written to it"));
    gaps.chain(oldest).chain(newest).chain(found.faults.iter().cloned()).collect()
}

/// The reverse of the deterministic mapping (RFC 7422 §2), which needs no log.
fn reserved_for(config: &Config, external: SocketAddrV4) -> Option<Ipv4Addr> {
    let division = config.division();
    let place = config.wan.pool().position(|address| address == *external.ip())? as u32;
    let number = division.number_of(external.port()).filter(|&it| it < division.fixed_per_address)?;
    let rank = Some(place * division.fixed_per_address + number).filter(|&rank| rank < division.fixed)?;
    Some(Ipv4Addr::from_bits(division.first_fixed + rank))
}

fn print(answer: &Answer) -> Result<()> {
    if answer.holders.is_empty() {
        output::line(format_args!("no holder of {} is known at {}", answer.external, answer.at))?;
    } else {
        let header = ["SUBSCRIBER", "HELD", "FROM", "UNTIL", ""].map(String::from);
        output::columns([header].into_iter().chain(answer.holders.iter().map(Holder::row)))?;
    }
    if let Some(subscriber) = answer.reserved_for.filter(|&it| answer.subscriber != Some(it.into())) {
        output::line(format_args!("today's carrier.deterministic reserves the port for {subscriber}"))?;
    }
    answer.warnings.iter().try_for_each(|warning| output::line(format_args!("warning: {warning}")))
}
