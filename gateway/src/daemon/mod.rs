//! Sockets, timers and signals: the only place that wires the rest together.
//!
//! The daemon runs on one thread. Its layers follow, and imports point only down.
//!
//! 1. **The main loop** is this file. It opens the store and the data path, has [`wiring`] start the
//!    services, and then waits. On SIGHUP or `portgate reload` it calls [`reload`], and on a change of the host's links, addresses
//!    or routes, [`network`]. Those two keep the [`gateway`] in step: the inputs, the table and the data path.
//! 2. **[`services`]** own the sockets: PCP, UPnP, the relay to the next NAT, STUN, the softwire, the discovery of
//!    a NAT64 prefix, the status page, the control socket and the port log. The protocols' logic lives outside the daemon, and does no I/O. A
//!    service feeds that logic with packets and the time, and sends what it returns. Beside the services,
//!    [`system`] looks after the process and the host: privileges, locks, IP forwarding, the nftables
//!    ruleset and systemd.
//! 3. **[`core`]** has the handles that services are given: on the table, the data path, the watched inputs,
//!    telemetry and the status. It also has the store writer, and the sockets and the fair queue that several
//!    services use. Each service is handed only the handles that it uses.

mod core;
mod gateway;
mod network;
mod reload;
mod services;
mod system;
mod wiring;

use std::path::Path;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::spawn_local;

use self::core::store_writer;
use self::gateway::Gateway;
use self::network::Follower;
use self::system::preflight::{self, Exclusive};
use self::system::{forwarding, heap, privileges, ruleset, systemd};
use crate::admin::{Reloads, provisions};
use crate::config::Config;
use crate::datapath::{self, Datapath};
use crate::store::{Clock, Store};
use crate::table::{Epoch, Policy, Table};

/// Serves until SIGTERM or SIGINT, and leaves the data path forwarding. SIGHUP reads `file` again.
pub fn run(config: Config, file: Option<&Path>) -> anyhow::Result<()> {
    privileges::require()?;
    // Only this mount needs CAP_SYS_ADMIN. If it fails, opening the data path reports the cause.
    let _ = datapath::require_bpffs(&config.pin_dir);
    privileges::reduce(&config, file).context("cannot drop privileges")?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, serve(config, file))
}

/// Removes the data path, and whatever else [`run`] changed on the host. The store stays.
pub fn detach(config: &Config) -> anyhow::Result<()> {
    privileges::require()?;
    let _exclusive = Exclusive::take(config)?;
    undo(config).and_then(|()| forwarding::lift_guard())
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
    let network = follower.read(&config).await?;
    preflight::require_interfaces(&config, file.is_some(), &network)?;
    let mut exclusive = Exclusive::take(&config)?;
    if !config.uplink.is_empty() {
        // The start has the kernel pass over an uplink without a carrier, and the watcher does not hear of that.
        follower.reconsider();
    }

    let clock = Clock::read()?;
    let (store, contents) = Store::open(&config.state_dir, &clock)?;
    let epoch = contents.epoch.unwrap_or(Epoch { began: clock.now, address: None });
    let mut table = Table::new(Policy::new(&config), epoch, rand::random());
    table.trust_kernel(contents.has_losses);

    let adopted = datapath::is_pinned(&config.pin_dir);
    let datapath = forwarding::withdraw(&config, [], || Datapath::open(&config, &network))?;
    network::log_interfaces(None, &config, &network);
    exclusive.take_pins(&config)?;
    let gateway = Gateway::new(config, network, table, datapath);
    let (store_error, reloads) = (watch::Sender::new(None), watch::Sender::new(Reloads::default()));
    let (identity, records) = (contents.identity, contents.records);
    let (reload, mut reload_requests) = mpsc::channel(1);
    let started = wiring::start_services(
        &gateway,
        file,
        identity,
        records,
        store_error.subscribe(),
        reloads.subscribe(),
        reload,
    );
    let mut services = started.inspect_err(|_| {
        // A data path that an earlier daemon left is still carrying flows, so it stays.
        if !adopted && let Err(error) = undo(&gateway.writer.inputs().config()) {
            tracing::error!("{error:#}");
        }
    })?;

    let (stop_writer, stopping) = oneshot::channel();
    let mut writer =
        spawn_local(store_writer::run(gateway.table.clone(), store, clock, store_error, stopping));
    spawn_local(gateway.datapath.clone().sweep());
    spawn_local(gateway.datapath.clone().attend());
    spawn_local(ruleset::follow(gateway.datapath.clone()));
    spawn_local(systemd::feed_watchdog());
    spawn_local(heap::trim());
    // A DHCP hook that ran since the first reading found no control socket.
    let inputs = gateway.writer.inputs();
    if provisions::load(&inputs.config()) != inputs.network().provisions {
        follower.reconsider();
    }
    tracing::info!("serving");
    systemd::ready(None);
    // Reloads and changes of the network take turns, so that an older reading never follows a newer one.
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => {
                drop(reload::reload(file, &gateway, &mut services, &reloads).await);
                follower.reconsider();
            }
            Some(reply) = reload_requests.recv() => {
                let _ = reply.send(reload::reload(file, &gateway, &mut services, &reloads).await);
                follower.reconsider();
            }
            () = gateway.writer.provisions_changed() => follower.reconsider(),
            change = follower.next() => follower.follow(change.context("netlink stopped")?, &gateway).await,
            ended = &mut writer => return ended?.context("the store stopped"),
        }
    }
    systemd::stopping();
    gateway.datapath.with(Datapath::stop_following);
    services.stop().await;
    let _ = stop_writer.send(());
    writer.await??;
    tracing::info!("stopped; the kernel goes on forwarding until `portgate detach`");
    Ok(())
}
