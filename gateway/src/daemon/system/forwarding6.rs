//! Turns IPv6 forwarding on, which Linux does for all interfaces or none, and remembers what it changed.

use std::io;

use anyhow::Context;

use super::note::{Note, set_if_present};
use crate::config::Config;
use crate::host::{Network, sysctl};

const FORWARDING: &str = "net/ipv6/conf/all/forwarding";

fn note(config: &Config) -> Note {
    Note::new(config, "forwarding6")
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
        note(config).remember(&overwritten())?;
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
            note(config).remember(&[(name.clone(), "1".into())])?;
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

pub fn restore(config: &Config) -> anyhow::Result<()> {
    note(config).restore_all_but(&[])
}
