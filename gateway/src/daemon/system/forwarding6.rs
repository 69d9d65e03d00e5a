//! Turns IPv6 forwarding on, which Linux does for all interfaces or none, and remembers what it changed.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::{fs, io};

use anyhow::Context;

use crate::config::Config;
use crate::host::{Network, sysctl};

const FORWARDING: &str = "net/ipv6/conf/all/forwarding";

/// Each line is a setting's name and its earlier value. They are put back from the last to the first.
fn note(config: &Config) -> PathBuf {
    config.run_dir.join("forwarding6")
}

pub fn enable(config: &Config, network: &Network) -> anyhow::Result<()> {
    if !config.forwards_ipv6() {
        return Ok(());
    }
    let is_off = sysctl::get(FORWARDING).context("this host has no IPv6")? == "0";
    // Where the administrator has turned forwarding on, router advertisements are the administrator's business too.
    if is_off || note(config).exists() {
        keep_accepting_advertisements(config, network)?;
    }
    if is_off {
        remember(config, &overwritten())?;
        sysctl::set(FORWARDING, "1")?;
        tracing::info!("turned IPv6 forwarding on");
    }
    Ok(())
}

/// A router ignores router advertisements unless it is told otherwise, and would lose its default route. A link that
/// comes later, as PPP's does, must be told too.
fn keep_accepting_advertisements(config: &Config, network: &Network) -> io::Result<()> {
    for link in network.links.iter().filter(|link| !config.lan.interfaces.contains(&link.name)) {
        let name = format!("net/ipv6/conf/{}/accept_ra", link.name);
        if sysctl::get(&name).is_ok_and(|value| value == "1") {
            remember(config, &[(name.clone(), "1".into())])?;
            // The link may have gone since it was read.
            set_if_present(&name, "2")?;
        }
    }
    Ok(())
}

/// The switch, and the settings that are on although it is off. Writing the switch overwrites those of every interface,
/// and the default for new ones, so it must be put back first.
fn overwritten() -> Vec<(String, String)> {
    let names = sysctl::list("net/ipv6/conf").into_iter().flat_map(|scope| {
        ["forwarding", "force_forwarding"].map(|key| format!("net/ipv6/conf/{scope}/{key}"))
    });
    let settings = names.filter_map(|name| sysctl::get(&name).ok().map(|value| (name, value)));
    let mut settings = Vec::from_iter(settings.filter(|(name, value)| value != "0" && name != FORWARDING));
    settings.push((FORWARDING.into(), "0".into()));
    settings
}

/// Notes settings before they are changed, so that no crash comes between. Links come and go, so the note keeps only the
/// settings that exist, each once.
fn remember(config: &Config, settings: &[(String, String)]) -> io::Result<()> {
    let noted = fs::read_to_string(note(config)).unwrap_or_default();
    let stays =
        |(it, _): &(&str, &str)| settings.iter().all(|(name, _)| name != it) && sysctl::get(it).is_ok();
    let kept = noted.lines().filter_map(|line| line.split_once(' ')).filter(stays);
    let all = kept.chain(settings.iter().map(|(name, old)| (name.as_str(), old.as_str())));
    let draft = note(config).with_extension("new");
    fs::write(&draft, String::from_iter(all.flat_map(|(name, old)| [name, " ", old, "\n"])))?;
    fs::rename(draft, note(config))
}

fn set_if_present(name: &str, value: &str) -> io::Result<()> {
    match sysctl::set(name, value) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

pub fn restore(config: &Config) -> anyhow::Result<()> {
    let noted = match fs::read_to_string(note(config)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        read => read.with_context(|| note(config).display().to_string())?,
    };
    for (name, old) in noted.lines().rev().filter_map(|line| line.split_once(' ')) {
        set_if_present(name, old)?;
    }
    Ok(fs::remove_file(note(config))?)
}
