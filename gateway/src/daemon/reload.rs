//! SIGHUP: puts a changed file in force, or leaves the old one and says why.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::services::Services;
use super::shared::Shared;
use super::{forwarding, network, preflight, systemd};
use crate::config::Config;
use crate::host::{self, Network};

pub async fn reload(file: Option<&Path>, shared: &Shared, services: &mut Services) {
    systemd::reloading();
    let old = shared.config();
    let outcome = match switch(file, shared, services).await {
        // Only a program that took a port since the check can fail this.
        Ok(()) => services.follow(&old, shared).await.context("the file is in force, but for one service"),
        Err(error) => Err(error.context("the old configuration stays in force")),
    };
    let error = outcome.err().map(|error| format!("{error:#}"));
    match &error {
        None => tracing::info!("reloaded"),
        Some(error) => tracing::error!("the reload failed: {error}"),
    }
    systemd::ready(error.as_deref());
    shared.note_reload(error);
}

/// The steps go from those that change nothing to the one that cannot be undone: closing mappings.
async fn switch(file: Option<&Path>, shared: &Shared, services: &Services) -> Result<()> {
    let file = file.context("the daemon was started with --wan and --lan, and so has no file to read")?;
    let (old, new, network) = (shared.config(), Config::load(file)?, host::read().await?);
    check(&old, &new, &network)?;
    services.check(&old, &new, &network)?;
    if let Err(error) = switch_kernel(shared, &old, &new, &network) {
        // The attempt may have cost the tunnel its ends, which the services find again.
        shared.set_config(Config::clone(&old));
        shared.set_network(network);
        return Err(error);
    }
    network::log_absences(&shared.absent_interfaces(), &new, &network);
    shared.set_config(new);
    shared.set_network(network);
    network::tell_table(shared);
    shared.update_table(|table| table.reconfigure(&shared.config(), Instant::now()));
    Ok(())
}

fn check(old: &Config, new: &Config, network: &Network) -> Result<()> {
    for (key, old, new) in [
        ("state_dir", &old.state_dir, &new.state_dir),
        ("run_dir", &old.run_dir, &new.run_dir),
        ("pin_dir", &old.pin_dir, &new.pin_dir),
    ] {
        ensure!(
            old == new,
            "{key} cannot change while the daemon has its state in {}: set it back, or stop the daemon, run \
             `portgate detach` with the old file, and start again",
            old.display()
        );
    }
    // A misspelt name would take the NAT off a WAN that works.
    if old.wan.interface != new.wan.interface {
        preflight::require_interface(new, &new.wan.interface, network)?;
    }
    Ok(())
}

fn switch_kernel(shared: &Shared, old: &Config, new: &Config, network: &Network) -> Result<()> {
    let change = |from: &Config, to: &Config| {
        forwarding::withdraw(to, from.interfaces(), || {
            shared.with_datapath(|datapath| datapath.reconfigure(from, to, network))
        })
    };
    let changed = change(old, new)
        .and_then(|()| forwarding::enable(new, network).inspect_err(|_| log_failed_undo(change(new, old))));
    changed.inspect_err(|_| log_failed_undo(forwarding::enable(old, network)))
}

fn log_failed_undo(undone: Result<()>) {
    if let Err(error) = undone {
        tracing::error!("cannot undo the failed reload; restart the daemon: {error:#}");
    }
}
