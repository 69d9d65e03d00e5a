//! The versions of the programs that a run's figures depend on.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use gateway::lab::{Namespace, cached_tool};

/// Each peer, where `cargo xtask bench` unpacks it, and the option that has it print its version.
const PEERS: [(&str, Option<&str>, &str); 2] =
    [("nft", None, "--version"), ("miniupnpd", Some("miniupnpd-nftables/usr/sbin/miniupnpd"), "--version")];

/// Leaves out a program that is not found, or names no version.
pub fn of_programs(portgate: &Path) -> BTreeMap<String, String> {
    // An old daemon may take the option for an order to start, so it is asked where it has no network.
    let Ok(host) = Namespace::new() else { return BTreeMap::new() };
    let peers = PEERS.map(|(name, cached, option)| {
        (name, cached.and_then(|path| cached_tool(path).ok()).unwrap_or_else(|| PathBuf::from(name)), option)
    });
    let ask = |(name, program, option): (&str, PathBuf, &str)| {
        let mut command = host.command("timeout");
        command.args(["--signal=KILL", "5"]).arg(program).arg(option).stdin(Stdio::null());
        let output = command.output().ok()?;
        // `timeout` has these statuses for its own failures.
        output.status.code().filter(|&code| code < 124)?;
        Some((name.to_owned(), version(&String::from_utf8_lossy(&[output.stdout, output.stderr].concat()))?))
    };
    let programs = [("portgate", portgate.to_owned(), "--version")].into_iter().chain(peers);
    programs.filter_map(ask).chain(of_tayga().map(|version| ("tayga".into(), version))).collect()
}

/// tayga 0.9.2 has no option for its version, which stands in the line that it logs at its start.
fn of_tayga() -> Option<String> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let installed = std::env::split_paths(&path).map(|folder| folder.join("tayga"));
    let program = cached_tool("tayga/usr/sbin/tayga")
        .into_iter()
        .chain(installed)
        .find_map(|it| std::fs::read(it).ok())?;
    String::from_utf8_lossy(&program)
        .split('\0')
        .find_map(|text| version(text.split_once("tarting TAYGA ")?.1))
}

/// The first word of the first line that is a number with a point in it.
fn version(text: &str) -> Option<String> {
    let mut words = text.lines().next()?.split_whitespace().map(|word| word.trim_start_matches('v'));
    words
        .find(|word| word.starts_with(|it: char| it.is_ascii_digit()) && word.contains('.'))
        .map(String::from)
}
