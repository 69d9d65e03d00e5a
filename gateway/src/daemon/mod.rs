//! Sockets, timers and signals: the only place that wires the rest together.

mod control;
mod dslite;
mod forwarding;
mod forwarding6;
mod keeper;
mod lanes;
mod network;
mod pcp;
mod preflight;
mod refusals;
mod relay;
mod shared;
mod upnp;

use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinHandle, spawn_local};

use self::preflight::Exclusive;
use self::shared::Shared;
use crate::config::Config;
use crate::datapath::{self, Datapath};
use crate::host::{self, Watcher};
use crate::store::{Clock, Store};
use crate::table::{Epoch, Policy, Table};

/// How long the exit waits for SSDP's byebye to leave.
const FAREWELL: Duration = Duration::from_secs(2);

/// Serves until SIGTERM or SIGINT, and leaves the data path forwarding.
pub fn run(config: Config) -> anyhow::Result<()> {
    preflight::require_privileges()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, serve(config))
}

/// Removes the data path, and whatever else [`run`] changed on the host. The store stays.
pub fn detach(config: &Config) -> anyhow::Result<()> {
    preflight::require_privileges()?;
    let _exclusive = Exclusive::take(config)?;
    undo(config)
}

fn undo(config: &Config) -> anyhow::Result<()> {
    // Forwarding goes first, or packets would leave with their internal addresses.
    forwarding::restore(config)?;
    datapath::detach(&config.pin_dir)
}

async fn serve(config: Config) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // Watching begins before the first read, so that no change falls between them.
    let watcher = Watcher::new()?;
    let network = host::read().await?;
    preflight::require_interfaces(&config, &network)?;
    let mut exclusive = Exclusive::take(&config)?;

    let clock = Clock::read()?;
    let (store, contents) = Store::open(&config.state_dir, &clock)?;
    let epoch = contents.epoch.unwrap_or(Epoch { began: clock.now, address: None });
    let table = Table::new(Policy::new(&config), epoch, rand::random());

    let adopted = std::fs::read_dir(&config.pin_dir).is_ok_and(|mut pins| pins.next().is_some());
    let datapath = Datapath::open(&config, &network)?;
    exclusive.take_pins(&config)?;
    let shared = Shared::new(config, contents.identity, table, datapath, network);
    let upnp = start_services(&shared, contents.records).inspect_err(|_| {
        // What an earlier daemon left is still carrying flows.
        if !adopted && let Err(error) = undo(&shared.config()) {
            tracing::error!("{error:#}");
        }
    })?;

    let mut keeper = spawn_local(keeper::keep(shared.clone(), store, clock));
    let mut follower = spawn_local(network::follow(shared.clone(), watcher));
    spawn_local(keeper::sweep(shared.clone()));
    tracing::info!("serving");
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => tracing::warn!("SIGHUP changes nothing: restart to apply the file; flows go on"),
            ended = &mut keeper => return ended?.context("the store stopped"),
            ended = &mut follower => return ended?.context("netlink stopped"),
        }
    }
    shared.stop();
    if let Some(upnp) = upnp {
        let _ = tokio::time::timeout(FAREWELL, upnp).await;
    }
    keeper.await??;
    tracing::info!("stopped; the kernel goes on forwarding until `portgate detach`");
    Ok(())
}

/// Binds every socket. Nothing is served until the caller next awaits.
fn start_services(
    shared: &Shared,
    records: Vec<crate::table::Record>,
) -> anyhow::Result<Option<JoinHandle<()>>> {
    let config = shared.config();
    dslite::start(shared)?;
    if config.pcp.enabled || config.pcp.natpmp {
        pcp::start(shared)?;
    }
    let upnp = config.upnp.enabled.then(|| upnp::start(shared)).transpose()?;
    network::tell_table(shared);
    shared.update_table(|table| {
        table.set_forwards(&config.forward, std::time::Instant::now());
        table.restore(records);
    });
    relay::start(shared)?;
    control::start(shared)?;
    forwarding::enable(&config, &shared.network().borrow())?;
    Ok(upnp)
}

/// Never returns if there is no deadline.
async fn sleep_until(deadline: Option<std::time::Instant>) {
    match deadline {
        Some(at) => tokio::time::sleep_until(at.into()).await,
        None => std::future::pending().await,
    }
}
