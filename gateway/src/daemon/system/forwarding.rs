//! Turns IP forwarding on, and remembers where, so that `detach` can turn it off again.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::Context;

use crate::config::Config;
use crate::host::{Network, forwarding, guard};

const CANNOT_LIFT: &str = "cannot remove the routing rules of portgate-guard.service";

/// Under `run_dir`, which a reboot clears, as it does the setting.
fn note(config: &Config) -> PathBuf {
    config.run_dir.join("forwarding")
}

fn noted(config: &Config) -> anyhow::Result<BTreeSet<String>> {
    match std::fs::read_to_string(note(config)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeSet::new()),
        read => {
            Ok(read.with_context(|| note(config).display().to_string())?.lines().map(String::from).collect())
        }
    }
}

/// Call this only once each interface that `network` has is attached.
pub fn enable(config: &Config, network: &Network) -> anyhow::Result<()> {
    super::forwarding6::enable(config, network)?;
    super::linkdown::follow(config);
    let (present, absent): (Vec<_>, Vec<_>) =
        config.interfaces().partition(|name| network.link(name).is_some());
    let off = Vec::from_iter(present.into_iter().filter(|name| !forwarding::is_on(name)));
    if !off.is_empty() {
        // The note comes first, so that a crash in between leaves nothing on that `detach` does not know of.
        let mut all = noted(config)?;
        all.extend(off.iter().map(|&name| name.into()));
        write_note(config, all)?;
        forwarding::enable(&off)?;
        tracing::info!("turned IPv4 forwarding on for {}", off.join(", "));
    }
    if guard::lift(&absent).context(CANNOT_LIFT)? {
        tracing::info!("lifted the guard that has kept packets from being forwarded since the boot");
    }
    Ok(())
}

fn write_note(config: &Config, interfaces: BTreeSet<String>) -> anyhow::Result<()> {
    std::fs::write(note(config), Vec::from_iter(interfaces).join("\n"))
        .with_context(|| note(config).display().to_string())
}

/// Stops the forwarding that `config` no longer wants, and only then lets `switch` take its programs away.
/// That concerns the `former` interfaces, and those where a run has turned it on.
pub fn withdraw<'a, T>(
    config: &Config,
    former: impl IntoIterator<Item = &'a str>,
    switch: impl FnOnce() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let stays = |name: &str| config.interfaces().any(|it| it == name);
    let (kept, mut left): (BTreeSet<_>, BTreeSet<_>) =
        noted(config)?.into_iter().partition(|name| stays(name));
    let is_outdated = !left.is_empty();
    left.extend(former.into_iter().filter(|name| !stays(name)).map(String::from));
    let leaving = Vec::from_iter(left.iter().map(String::as_str).filter(|name| forwarding::is_on(name)));
    if !config.forwards_ipv6() {
        super::forwarding6::restore(config)?;
    }
    let switched = forwarding::disable(&leaving).map_err(anyhow::Error::from).and_then(|()| switch());
    if switched.is_err() {
        forwarding::enable(&leaving)?;
        return switched;
    } else if !leaving.is_empty() {
        tracing::info!("turned IPv4 forwarding off for {}", leaving.join(", "));
    }
    if is_outdated && let Err(error) = write_note(config, kept) {
        tracing::warn!("{error:#}");
    }
    switched
}

pub fn restore(config: &Config) -> anyhow::Result<()> {
    super::forwarding6::restore(config)?;
    let changed = noted(config)?;
    if !changed.is_empty() {
        forwarding::disable(&changed.iter().map(String::as_str).collect::<Vec<_>>())?;
        std::fs::remove_file(note(config))?;
    }
    super::linkdown::restore(config)
}

/// For `detach` alone: a start that fails leaves the guard in place.
pub fn lift_guard() -> anyhow::Result<()> {
    guard::lift(&[]).map(drop).context(CANNOT_LIFT)
}
