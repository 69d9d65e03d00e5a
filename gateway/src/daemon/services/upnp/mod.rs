//! The sockets of the UPnP front end: SSDP and HTTP on each address of each LAN interface.

mod connections;
mod events;
mod front;
mod http;
mod resolver;
mod sockets;
mod ssdp;
mod subscribers;
mod wan;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, spawn_local};

use self::front::FrontEnd;
use self::resolver::Resolver;
use self::sockets::{LanAddress, Sockets};
use self::subscribers::Subscribers;
use self::wan::WanConnection;
use crate::config::{Config, IgdVersion};
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::service::{Service, Stop};
use crate::daemon::core::siblings::Siblings;
use crate::daemon::core::table::TableHandle;
use crate::daemon::core::telemetry::Telemetry;
use crate::host::Network;
use crate::store::Identity;
use crate::upnp::{Device, served_addresses};

pub struct Upnp {
    inputs: Inputs,
    table: TableHandle,
    datapath: DatapathHandle,
    telemetry: Telemetry,
    identity: Identity,
    wan: WanConnection,
    /// How often the device has joined the network in this run.
    joins: Cell<u8>,
}

impl Upnp {
    pub fn new(
        inputs: Inputs,
        table: TableHandle,
        datapath: DatapathHandle,
        telemetry: Telemetry,
        identity: Identity,
    ) -> Self {
        let wan = WanConnection::new(inputs.clone(), datapath.clone());
        Self { inputs, table, datapath, telemetry, identity, wan, joins: Cell::default() }
    }

    /// BOOTID must rise with each join (UDA §1.2.2), and the store counts only the daemon's starts.
    fn next_boot_id(&self) -> u32 {
        self.identity.boot_id << u8::BITS | u32::from(self.joins.replace(self.joins.get().saturating_add(1)))
    }
}

/// Whether the device has WANIPv6FirewallControl, which is all that it needs IPv6 for.
fn controls_firewall(config: &Config) -> bool {
    config.firewall6.enabled && config.upnp.igd != IgdVersion::V1
}

impl Service for Upnp {
    /// Binds every socket, then serves until `stop`, and says byebye.
    fn start(&self, stop: Stop) -> anyhow::Result<()> {
        let config = self.inputs.config();
        if !config.upnp.enabled {
            // With UPnP off, no control point could resume a terminated connection.
            return self.wan.reset();
        }
        let device =
            Device::new(self.identity.uuid, self.next_boot_id(), config.upnp.igd, &kernel_version()?);
        let front = Rc::new(FrontEnd {
            inputs: self.inputs.clone(),
            table: self.table.clone(),
            datapath: self.datapath.clone(),
            telemetry: self.telemetry.clone(),
            device: device.with_firewall(controls_firewall(&config)),
            port: config.upnp.port,
            wan: self.wan.clone(),
            subscribers: Subscribers::new(self.table.changes()),
            listings: RefCell::default(),
            resolver: Resolver::default(),
            siblings: Siblings::default(),
            connections: RefCell::default(),
        });
        let (changes, network) = (self.inputs.watch_network(), self.inputs.network());
        self.wan.observe();
        let mut bound = Vec::new();
        for lan in lan_addresses(&front.inputs.config(), &network) {
            bound.push((Sockets::bind(&lan, front.port)?, lan));
        }
        let servers =
            bound.into_iter().map(|(sockets, lan)| (lan.clone(), Server::spawn(&front, lan, sockets)));
        let servers = servers.collect();
        spawn_local(self.wan.clone().run_timers());
        spawn_local(events::watch(Rc::clone(&front)));
        spawn_local(follow(front, changes, servers, stop));
        Ok(())
    }

    /// The front end restarts when its control points would see another device.
    fn must_restart(&self, old: &Config, new: &Config) -> bool {
        let device = |config: &Config| {
            (config.upnp.enabled, config.upnp.port, config.upnp.igd, controls_firewall(config))
        };
        device(old) != device(new)
    }

    fn check(&self, old: &Config, new: &Config, network: &Network) -> anyhow::Result<()> {
        let held = if old.upnp.port == new.upnp.port { lan_addresses(old, network) } else { Vec::new() };
        let mut further = lan_addresses(new, network).into_iter().filter(|lan| !held.contains(lan));
        further.try_for_each(|lan| Sockets::bind(&lan, new.upnp.port).map(drop))
    }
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
    let mut tunnel = front.inputs.watch_tunnel();
    tunnel.mark_changed();
    loop {
        tokio::select! {
            biased;
            _ = stop.changed() => break,
            Ok(()) = tunnel.changed() => {}
            Ok(()) = changes.changed() => {}
        }
        let network = changes.borrow_and_update().clone();
        front.wan.observe();
        let wanted = lan_addresses(&front.inputs.config(), &network);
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

/// The addresses that `config` has UPnP serve.
fn lan_addresses(config: &Config, network: &Network) -> Vec<LanAddress> {
    let mut found: Vec<LanAddress> = Vec::new();
    for link in config.lan.served().filter(|_| config.upnp.enabled).filter_map(|name| network.link(name)) {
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
