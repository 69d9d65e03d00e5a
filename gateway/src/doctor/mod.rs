//! Why a gateway would not forward, or a port not open. docs/guide/troubleshooting.md lists the checks.
//!
//! It changes nothing. It reads the host, the firewall and what the daemon says, and asks the router above what it serves.

mod daemon;
mod exemptions;
mod firewall;
mod host;
mod paths;
mod public;
pub mod router;
mod upstream;

use std::fmt;
use std::path::Path;
use std::time::Instant;

use serde::Serialize;

use crate::admin::{self, MappingRow, Pages, Query, Selection, Status};
use crate::config::{Config, ConfigError, Wan};
use crate::host::Network;
use crate::table::{Forward, MappingId};
use crate::uplink::Uplink;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// It works, and could work better.
    Note,
    /// It may be what is wrong, or could not be checked.
    Warning,
    Fault,
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::Note => "note",
            Self::Warning => "warning",
            Self::Fault => "FAULT",
        })
    }
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub message: String,
    /// What to do; `None` at [`Level::Ok`] alone.
    pub advice: Option<String>,
}

/// Makes the findings of the check that it names.
#[derive(Clone, Copy)]
struct Check(&'static str);

impl Check {
    fn ok(self, message: impl Into<String>) -> Finding {
        Finding { check: self.0, level: Level::Ok, message: message.into(), advice: None }
    }

    fn note(self, message: impl Into<String>, advice: impl Into<String>) -> Finding {
        self.at(Level::Note, message, advice)
    }

    fn warning(self, message: impl Into<String>, advice: impl Into<String>) -> Finding {
        self.at(Level::Warning, message, advice)
    }

    fn fault(self, message: impl Into<String>, advice: impl Into<String>) -> Finding {
        self.at(Level::Fault, message, advice)
    }

    fn at(self, level: Level, message: impl Into<String>, advice: impl Into<String>) -> Finding {
        Finding { check: self.0, level, message: message.into(), advice: Some(advice.into()) }
    }

    /// The troubles, or else one finding that all is well.
    fn unless(self, troubles: Vec<Finding>, message: impl Into<String>) -> Vec<Finding> {
        if troubles.is_empty() { vec![self.ok(message)] } else { troubles }
    }
}

/// `file` is what came of loading the configuration, and `None` if there is no file.
pub fn examine(file: Option<Result<Config, ConfigError>>, run_dir: &Path, network: &Network) -> Vec<Finding> {
    let answer = admin::ask::<Status>(run_dir, &Query::Status);
    let status = answer.as_ref().ok();
    let (config, about_file) = configuration(file, status);
    let config = config.as_ref();
    let uplinks = config.map(|config| Uplink::all(config, network));
    let mut findings = vec![host::kernel(), about_file, daemon::presence(&answer, config)];
    if let Some((config, uplinks)) = config.zip(uplinks.as_deref()) {
        findings.extend(host::examine(config, uplinks, network, status.is_some()));
        findings.extend(exemptions::examine(config, network));
        let mappings =
            status.and_then(|_| list_mappings(run_dir).ok()).unwrap_or_else(|| forwards_of(config));
        findings.extend(firewall::examine(config, uplinks, network, status, &mappings));
    }
    let active = uplinks.as_deref().map(Uplink::active);
    match status {
        Some(status) => {
            findings.extend(daemon::examine(status, config.zip(active)));
            findings.extend(public::examine(status));
        }
        None => {
            findings.extend(active.and_then(|it| public::configured(it).or_else(|| host::private_wan(it))))
        }
    }
    if let (Some(config), Some(uplinks), Some(status)) = (config, &uplinks, status) {
        let each = uplinks
            .iter()
            .filter_map(|it| Some((it, status.uplinks.iter().find(|of| of.interface == it.interface())?)));
        let unused = each.flat_map(|(uplink, status)| upstream::unused_protocols(config, uplink, status));
        // They belong beside what the daemon says of its relay.
        let place =
            findings.iter().rposition(|it| it.check == "upstream").map_or(findings.len(), |last| last + 1);
        findings.splice(place..place, unused);
    }
    findings
}

fn list_mappings(run_dir: &Path) -> anyhow::Result<Vec<MappingRow>> {
    Pages::ask(run_dir, &Query::ListMappings(Selection::default()))?.all()
}

/// What a daemon would list, while none runs.
fn forwards_of(config: &Config) -> Vec<MappingRow> {
    let forwards = config.forward.iter().flat_map(Forward::all_of);
    forwards
        .map(|(forward, terms)| MappingRow::new(&forward.mapping(MappingId(0), terms), Instant::now()))
        .collect()
}

fn configuration(
    file: Option<Result<Config, ConfigError>>,
    status: Option<&Status>,
) -> (Option<Config>, Finding) {
    let check = Check("configuration");
    match (file, status.and_then(defaults_between_interfaces)) {
        (Some(Ok(config)), _) => (Some(config), check.ok("the file is valid")),
        (Some(Err(error)), _) => {
            (None, check.fault(error.0, "mend the file: the daemon cannot start or reload with it"))
        }
        // `run --wan --lan`.
        (None, Some(config)) => (Some(config), check.ok("no file: the defaults apply")),
        (None, None) => {
            let message = format!("there is no {}", crate::config::DEFAULT_PATH);
            let advice = "write it, from a sample in /usr/share/portgate, or name another with --config";
            (None, check.fault(message, advice))
        }
    }
}

/// The default configuration, with the uplinks and the LANs that the daemon names.
fn defaults_between_interfaces(status: &Status) -> Option<Config> {
    let attached = status.datapath.interfaces.iter().map(|it| it.name.as_str());
    let mut uplinks = Vec::from_iter(status.uplinks.iter().map(|it| it.interface.as_str()));
    // A daemon from before `[[uplink]]` names none, and lists its WAN first.
    if uplinks.is_empty() {
        uplinks.extend(attached.clone().next());
    }
    let lans = Vec::from_iter(attached.filter(|name| !uplinks.contains(name)));
    let (wan, others) = uplinks.split_first()?;
    let uplink = others.iter().map(|&name| Wan { interface: name.into(), ..Wan::default() }).collect();
    Some(Config { uplink, ..Config::new(wan, &lans) })
}
