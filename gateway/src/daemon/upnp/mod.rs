//! The sockets of the UPnP front end: SSDP and HTTP on each address of each LAN interface.

mod connections;
mod events;
mod http;
mod resolver;
mod sockets;
mod ssdp;
mod wan;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, spawn_local};

use self::connections::Connections;
use self::events::Events;
use self::resolver::Resolver;
use self::sockets::{LanAddress, Sockets};
use super::services::Stop;
use super::shared::Shared;
use crate::config::{Config, IgdVersion};
use crate::host::Network;
use crate::upnp::{Connection, Context, Device, Listings, served_addresses};

/// The name under which refusals are counted.
const SERVICE: &str = "upnp";

/// What the tasks of all addresses share.
struct FrontEnd {
    shared: Shared,
    device: Device,
    port: u16,
    wan: watch::Sender<Connection>,
    events: Events,
    listings: RefCell<Listings>,
    resolver: Resolver,
    connections: RefCell<Connections>,
}

/// What a restart of the front end leaves as it is.
#[derive(Default)]
pub struct Kept {
    /// A data path that is opened forwards, whatever an earlier daemon had told it.
    wan: watch::Sender<Connection>,
    /// How often the device has joined the network in this run.
    joins: Cell<u8>,
}

impl Kept {
    /// BOOTID must rise with each join (UDA §1.2.2), and the store counts only the daemon's starts.
    fn next_boot_id(&self, starts: u32) -> u32 {
        starts << u8::BITS | u32::from(self.joins.replace(self.joins.get().saturating_add(1)))
    }
}

/// Whether the device becomes another to its control points.
pub fn must_restart(old: &Config, new: &Config) -> bool {
    let device =
        |config: &Config| (config.upnp.enabled, config.upnp.port, config.upnp.igd, controls_firewall(config));
    device(old) != device(new)
}

/// Whether the device has WANIPv6FirewallControl, which is all that it needs IPv6 for.
fn controls_firewall(config: &Config) -> bool {
    config.firewall6.enabled && config.upnp.igd != IgdVersion::V1
}

pub fn check(old: &Config, new: &Config, network: &Network) -> anyhow::Result<()> {
    let held = if old.upnp.port == new.upnp.port { lan_addresses(old, network) } else { Vec::new() };
    let mut further = lan_addresses(new, network).into_iter().filter(|lan| !held.contains(lan));
    further.try_for_each(|lan| Sockets::bind(&lan, new.upnp.port).map(drop))
}

/// Binds every socket, then serves until `stop`, and says byebye.
pub fn start(shared: &Shared, stop: Stop) -> anyhow::Result<()> {
    let (config, identity, kept) = (shared.config(), shared.identity(), &shared.kept().upnp);
    if !config.upnp.enabled {
        // No control point could resume a terminated connection any more.
        kept.wan.send_replace(Connection::default());
        return shared.with_datapath(|datapath| datapath.set_connected(true));
    }
    let front = Rc::new(FrontEnd {
        shared: shared.clone(),
        device: Device::new(
            identity.uuid,
            kept.next_boot_id(identity.boot_id),
            config.upnp.igd,
            &kernel_version()?,
        )
        .with_firewall(controls_firewall(&config)),
        port: config.upnp.port,
        wan: kept.wan.clone(),
        events: Events::new(shared),
        listings: RefCell::default(),
        resolver: Resolver::default(),
        connections: RefCell::default(),
    });
    let mut changes = shared.network();
    let network = changes.borrow_and_update().clone();
    front.observe_wan(&network);
    let mut bound = Vec::new();
    for lan in lan_addresses(&front.shared.config(), &network) {
        bound.push((Sockets::bind(&lan, front.port)?, lan));
    }
    let servers = bound.into_iter().map(|(sockets, lan)| (lan.clone(), Server::spawn(&front, lan, sockets)));
    let servers = servers.collect();
    spawn_local(wan::run_timers(Rc::clone(&front)));
    spawn_local(events::watch(Rc::clone(&front)));
    spawn_local(follow(front, changes, servers, stop));
    Ok(())
}

/// Major and minor only: the LAN has no need to know which patches are missing.
fn kernel_version() -> nix::Result<String> {
    let system = nix::sys::utsname::uname()?;
    let release = system.release().to_string_lossy();
    Ok(release.split(|c: char| !c.is_ascii_digit()).take(2).collect::<Vec<_>>().join("."))
}

/// Keeps one server on each LAN address, as addresses come and go.
async fn follow(
    front: Rc<FrontEnd>,
    mut changes: watch::Receiver<Rc<Network>>,
    mut servers: HashMap<LanAddress, Server>,
    mut stop: Stop,
) {
    let mut tunnel = front.shared.tunnel();
    tunnel.mark_changed();
    loop {
        tokio::select! {
            biased;
            _ = stop.changed() => break,
            Ok(()) = tunnel.changed() => {}
            Ok(()) = changes.changed() => {}
        }
        let network = changes.borrow_and_update().clone();
        front.observe_wan(&network);
        let wanted = lan_addresses(&front.shared.config(), &network);
        for (_, server) in servers.extract_if(|lan, _| !wanted.contains(lan)) {
            server.stop().await;
        }
        for lan in wanted {
            if servers.contains_key(&lan) {
                continue;
            }
            match Sockets::bind(&lan, front.port) {
                Ok(sockets) => drop(servers.insert(lan.clone(), Server::spawn(&front, lan, sockets))),
                Err(error) => tracing::warn!("{error:#}"),
            }
        }
    }
    for server in servers.into_values() {
        server.stop().await;
    }
}

impl FrontEnd {
    /// The gateway as this control point sees it now.
    fn with_context<R>(&self, peer: IpAddr, work: impl FnOnce(&mut Context) -> R) -> R {
        let config = self.shared.config();
        let (administrator, nat) =
            (config.upnp.administrators.iter().any(|net| net.contains(&peer)), &config.nat);
        let (connection, listings) = (*self.wan.borrow(), &mut *self.listings.borrow_mut());
        let (pool_address, now) = (self.shared.pool_address(peer), Instant::now());
        self.shared.with_table(|table| {
            work(&mut Context { peer, administrator, pool_address, table, nat, connection, listings, now })
        })
    }
}

/// The addresses that `config` has UPnP serve.
fn lan_addresses(config: &Config, network: &Network) -> Vec<LanAddress> {
    let mut found: Vec<LanAddress> = Vec::new();
    for link in
        config.lan.interfaces.iter().filter(|_| config.upnp.enabled).filter_map(|name| network.link(name))
    {
        for net in served_addresses(link).filter(|net| net.addr().is_ipv4() || controls_firewall(config)) {
            // Linux lets a link have one address twice, with two prefix lengths.
            if !found.iter().any(|lan| lan.index == link.index && lan.net.addr() == net.addr()) {
                found.push(LanAddress { interface: link.name.clone(), index: link.index, net });
            }
        }
    }
    found
}

/// The task that serves one address.
struct Server {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Server {
    fn spawn(front: &Rc<FrontEnd>, lan: LanAddress, sockets: Sockets) -> Self {
        let (stop, stopped) = oneshot::channel();
        let front = Rc::clone(front);
        let task = spawn_local(async move {
            tracing::info!(
                "UPnP serves {} on {}",
                SocketAddr::new(lan.net.addr(), front.port),
                lan.interface
            );
            tokio::select! {
                () = http::serve(&front, &lan, &sockets.http) => {}
                () = ssdp::serve(&front, &lan, &sockets, stopped) => {}
            }
        });
        Self { stop, task }
    }

    /// Returns when the byebye is sent and the sockets are closed.
    async fn stop(self) {
        drop(self.stop);
        if let Err(error) = self.task.await {
            tracing::error!("a UPnP server failed: {error}");
        }
    }
}
