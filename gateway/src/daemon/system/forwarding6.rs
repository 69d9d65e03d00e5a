//! Turns IPv6 forwarding on, which Linux does for all interfaces or none, and remembers what it changed.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::{fs, io};

use anyhow::Context;

use crate::config::Config;
use crate::host::{Network, sysctl};

const FORWARDING: &str = "net/ipv6/conf/all/forwarding";

/// Each line is a setting's name and its earlier value.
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
        change(config, FORWARDING, "1")?;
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
            change(config, &name, "2")?;
        }
    }
    Ok(())
}

/// Links come and go, so the note keeps only the settings that exist, each once.
fn change(config: &Config, name: &str, value: &str) -> io::Result<()> {
    let Some(old) = sysctl::set(name, value)? else { return Ok(()) };
    let noted = fs::read_to_string(note(config)).unwrap_or_default();
    let stays =
        |line: &&str| line.split_once(' ').is_some_and(|(it, _)| it != name && sysctl::get(it).is_ok());
    let kept = String::from_iter(noted.lines().filter(stays).flat_map(|line| [line, "\n"]));
    fs::write(note(config), format!("{kept}{name} {old}\n"))
}

pub fn restore(config: &Config) -> anyhow::Result<()> {
    let noted = match fs::read_to_string(note(config)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        read => read.with_context(|| note(config).display().to_string())?,
    };
    for (name, old) in noted.lines().rev().filter_map(|line| line.split_once(' ')) {
        match sysctl::set(name, old) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    Ok(fs::remove_file(note(config))?)
}
