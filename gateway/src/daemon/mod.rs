//! Sockets, timers and signals: the only place that wires the rest together.

mod control;
mod dslite;
mod editing;
mod failover;
mod forwarding;
mod forwarding6;
mod heap;
mod keeper;
mod lanes;
mod listing;
mod monitor;
mod network;
mod pcp;
mod portlog;
mod preflight;
mod privileges;
mod refusals;
mod relay;
mod reload;
mod services;
mod shared;
mod subject;
mod systemd;
mod upnp;
mod web;

use std::path::Path;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_local;

use self::network::Follower;
use self::preflight::Exclusive;
use self::services::Services;
use self::shared::Shared;
use crate::config::Config;
use crate::datapath::{self, Datapath};
use crate::host;
use crate::store::{Clock, Store};
use crate::table::{Epoch, Policy, Table};

/// Serves until SIGTERM or SIGINT, and leaves the data path forwarding. SIGHUP reads `file` again.
pub fn run(config: Config, file: Option<&Path>) -> anyhow::Result<()> {
    privileges::require()?;
    // This alone needs CAP_SYS_ADMIN. Opening the data path says what is wrong if it has failed.
    let _ = datapath::require_bpffs(&config.pin_dir);
    privileges::reduce(&config, file).context("cannot drop privileges")?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, serve(config, file))
}

/// Removes the data path, and whatever else [`run`] changed on the host. The store stays.
pub fn detach(config: &Config) -> anyhow::Result<()> {
    privileges::require()?;
    let _exclusive = Exclusive::take(config)?;
    undo(config)
}

fn undo(config: &Config) -> anyhow::Result<()> {
    // Forwarding goes first, or packets would leave with their internal addresses.
    forwarding::restore(config)?;
    datapath::detach(&config.pin_dir)
}

async fn serve(config: Config, file: Option<&Path>) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // Watching begins before the first read, so that no change falls between them.
    let mut follower = Follower::new()?;
    let network = host::read().await?;
    preflight::require_interfaces(&config, file.is_some(), &network)?;
    let mut exclusive = Exclusive::take(&config)?;

    let clock = Clock::read()?;
    let (store, contents) = Store::open(&config.state_dir, &clock)?;
    let epoch = contents.epoch.unwrap_or(Epoch { began: clock.now, address: None });
    let table = Table::new(Policy::new(&config), epoch, rand::random());

    let adopted = datapath::is_pinned(&config.pin_dir);
    let datapath = forwarding::withdraw(&config, [], || Datapath::open(&config, &network))?;
    network::log_absences(&[], &config, &network);
    exclusive.take_pins(&config)?;
    let shared = Shared::new(config, contents.identity, table, datapath, network);
    let mut services = start_services(&shared, contents.records).inspect_err(|_| {
        // What an earlier daemon left is still carrying flows.
        if !adopted && let Err(error) = undo(&shared.config()) {
            tracing::error!("{error:#}");
        }
    })?;

    let mut keeper = spawn_local(keeper::keep(shared.clone(), store, clock));
    spawn_local(keeper::sweep(shared.clone()));
    spawn_local(systemd::feed_watchdog());
    spawn_local(heap::trim());
    tracing::info!("serving");
    systemd::ready(None);
    // Reloads and changes of the network take turns, so that an older reading never follows a newer one.
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => reload::reload(file, &shared, &mut services).await,
            change = follower.next() => follower.follow(change.context("netlink stopped")?, &shared).await,
            ended = &mut keeper => return ended?.context("the store stopped"),
        }
    }
    systemd::stopping();
    services.stop().await;
    shared.stop();
    keeper.await??;
    tracing::info!("stopped; the kernel goes on forwarding until `portgate detach`");
    Ok(())
}

/// Binds every socket. Nothing is served until the caller next awaits.
fn start_services(shared: &Shared, records: Vec<crate::table::Record>) -> anyhow::Result<Services> {
    let (config, mut services) = (shared.config(), Services::default());
    services::FRONT_ENDS.iter().try_for_each(|service| services.start(service, shared))?;
    network::tell_table(shared);
    shared.update_table(|table| {
        table.set_forwards(&config.forward, std::time::Instant::now());
        table.restore(records);
    });
    services.start(&services::RELAY, shared)?;
    services.start(&portlog::SERVICE, shared)?;
    control::start(shared)?;
    forwarding::enable(&config, &shared.network().borrow())?;
    Ok(services)
}

/// Never returns if there is no deadline.
async fn sleep_until(deadline: Option<std::time::Instant>) {
    match deadline {
        Some(at) => tokio::time::sleep_until(at.into()).await,
        None => std::future::pending().await,
    }
}
