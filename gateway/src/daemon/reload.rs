//! Puts a changed file in force, or leaves the old one and says why.

use std::path::{self, Path};

use anyhow::{Context, Result, ensure};
use tokio::sync::watch;

use super::core::datapath::DatapathHandle;
use super::core::service::Services;
use super::gateway::Gateway;
use super::network;
use super::system::{forwarding, preflight, systemd};
use crate::admin::{Reloaded, Reloads, provisions};
use crate::config::{Config, ConfigError};
use crate::host::{self, Network};

pub async fn reload(
    file: Option<&Path>,
    gateway: &Gateway,
    services: &mut Services,
    reloads: &watch::Sender<Reloads>,
) -> Reloaded {
    systemd::reloading();
    let inputs = gateway.writer.inputs();
    let old = inputs.config();
    let outcome = match switch(file, gateway, services).await {
        // A restart fails only if another program has taken a port since the check.
        Ok(()) => {
            services.follow(&old, &inputs.config()).await.context("the file is in force, but for one service")
        }
        Err(error) => Err(error.context("the old configuration stays in force")),
    };
    let invalid_file = outcome.as_ref().is_err_and(anyhow::Error::is::<ConfigError>);
    let error = outcome.err().map(|error| format!("{error:#}"));
    match &error {
        None => tracing::info!("reloaded"),
        Some(error) => tracing::error!("the reload failed: {error}"),
    }
    systemd::ready(error.as_deref());
    reloads.send_modify(|reloads| *reloads = Reloads { count: reloads.count + 1, error: error.clone() });
    Reloaded { file: file.map(|it| path::absolute(it).unwrap_or_else(|_| it.into())), error, invalid_file }
}

/// The steps go from those that change nothing to the one that cannot be undone: closing mappings.
async fn switch(file: Option<&Path>, gateway: &Gateway, services: &Services) -> Result<()> {
    let inputs = gateway.writer.inputs();
    let file = file.context("the daemon was started with --wan and --lan, and so has no file to read")?;
    let (old, new, network) =
        (inputs.config(), Config::load(file)?, host::read_again(&inputs.network()).await?);
    let network = provisions::recall(&new, network);
    check(&old, &new, &network)?;
    services.check(&old, &new, &network)?;
    if let Err(error) = switch_kernel(&gateway.datapath, &old, &new, &network) {
        // The attempt may have cleared the tunnel's ends. Setting the inputs has the softwire find them again.
        gateway.writer.set_config_and_network(Config::clone(&old), provisions::recall(&old, network));
        return Err(error);
    }
    network::log_interfaces(Some(inputs), &new, &network);
    gateway.writer.set_config_and_network(new, network);
    gateway.reconfigure_table();
    gateway.heed_lans();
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

fn switch_kernel(datapath: &DatapathHandle, old: &Config, new: &Config, network: &Network) -> Result<()> {
    let change = |from: &Config, to: &Config| {
        let network = provisions::recall(to, network.clone());
        forwarding::withdraw(to, from.interfaces(), || {
            datapath.with(|datapath| datapath.reconfigure(from, to, &network))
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
