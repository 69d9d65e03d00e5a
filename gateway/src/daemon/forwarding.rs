//! Turns IP forwarding on, and remembers where, so that `detach` can turn it off again.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::Context;

use crate::config::Config;
use crate::host::{Network, forwarding};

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

pub fn enable(config: &Config, network: &Network) -> anyhow::Result<()> {
    super::forwarding6::enable(config, network)?;
    let present: Vec<_> = config.interfaces().filter(|name| network.link(name).is_some()).collect();
    let changed = forwarding::enable(&present)?;
    if changed.is_empty() {
        return Ok(());
    }
    tracing::info!("turned IPv4 forwarding on for {}", changed.join(", "));
    let mut all = noted(config)?;
    all.extend(changed);
    std::fs::write(note(config), Vec::from_iter(all).join("\n"))
        .with_context(|| note(config).display().to_string())
}

pub fn restore(config: &Config) -> anyhow::Result<()> {
    super::forwarding6::restore(config)?;
    let changed = noted(config)?;
    if !changed.is_empty() {
        forwarding::disable(&changed.iter().map(String::as_str).collect::<Vec<_>>())?;
        std::fs::remove_file(note(config))?;
    }
    Ok(())
}
