//! The sockets and the timer of the relay to the next NAT.

use std::cell::{OnceCell, RefCell};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Context;
use tokio::sync::{Notify, watch};
use tokio::task::spawn_local;

use crate::admin::{UpstreamStatus, dhcp};
use crate::config::{Config, UpstreamMode};
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::service::{Service, Stop};
use crate::daemon::core::socket::{Path, PathSocket};
use crate::daemon::core::table::TableHandle;
use crate::daemon::core::telemetry::Telemetry;
use crate::daemon::core::timer::sleep_until;
use crate::host::Network;
use crate::uplink::{Translation, Transport};
use crate::upstream::{self, Transmit};
use crate::wire::natpmp;
use crate::wire::pcp::{ALL_HOSTS, CLIENT_PORT, MAX_MESSAGE_LEN};

const SERVICE: &str = "upstream";
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

#[derive(Clone)]
pub struct Relay {
    pub inputs: Inputs,
    pub table: TableHandle,
    pub telemetry: Telemetry,
    /// Where the relay publishes its server and its state.
    pub status: watch::Sender<UpstreamStatus>,
    /// Notified when a DHCP client has handed over other PCP servers.
    pub dhcp_changed: Rc<Notify>,
    /// What the nonces of the requests are derived from.
    pub secret: [u8; 32],
    /// Empty until the first start. The errands under way then outlast the sockets.
    pub logic: Rc<OnceCell<Rc<RefCell<upstream::Relay>>>>,
}

/// Whether servers are asked over IPv4, and over IPv6.
fn families(config: &Config) -> (bool, bool) {
    let enabled = config.upstream.mode != UpstreamMode::Off;
    // A local NAT's mappings can only be asked for from its external address.
    (enabled, enabled && config.wan.translation() == Translation::None)
}

impl Service for Relay {
    /// Relays the table's mappings from now on. The first call must come after the table is restored.
    fn start(&self, _: Stop) -> anyhow::Result<()> {
        let config = self.inputs.config();
        let (enabled, over_ipv6) = families(&config);
        let ipv4 = enabled.then(|| bind_requests(Ipv4Addr::UNSPECIFIED.into())).transpose()?;
        let ipv6 = over_ipv6.then(|| bind_requests(Ipv6Addr::UNSPECIFIED.into())).and_then(|bound| {
            bound.inspect_err(|error| tracing::warn!("PCP servers are asked over IPv4 only: {error:#}")).ok()
        });
        let announcements =
            enabled.then(|| bind_announcements((ALL_HOSTS, CLIENT_PORT).into())).transpose()?;
        let relay = self.logic.get_or_init(|| {
            let (relay, report) = self.table.read(|table| {
                upstream::Relay::new(&config.upstream, self.secret, rand::random(), table.view())
            });
            self.table.update(|table| table.report(report, Instant::now()));
            Rc::new(RefCell::new(relay))
        });
        let client = Rc::new(Client {
            service: self.clone(),
            relay: Rc::clone(relay),
            ipv4,
            ipv6,
            received: Notify::new(),
        });
        for socket in client.ipv4.iter().chain(&client.ipv6) {
            spawn_local(client.clone().listen(socket.clone()));
            spawn_local(client.clone().hear_rejections(socket.clone()));
        }
        if let Some(socket) = announcements {
            spawn_local(client.clone().listen(socket));
        }
        if client.ipv6.is_some() {
            spawn_local(client.clone().hear_ipv6_announcements());
        }
        client.configure();
        client.drive();
        spawn_local(client.run());
        Ok(())
    }

    fn must_restart(&self, old: &Config, new: &Config) -> bool {
        families(old) != families(new)
    }

    fn check(&self, old: &Config, new: &Config, _: &Network) -> anyhow::Result<()> {
        if families(new).0 && !families(old).0 {
            bind_announcements((ALL_HOSTS, CLIENT_PORT).into())?;
        }
        Ok(())
    }
}

fn bind_requests(any: IpAddr) -> anyhow::Result<Rc<PathSocket>> {
    let socket = PathSocket::bind((any, 0).into()).context("cannot open the PCP client's socket")?;
    socket.keep_errors()?;
    Ok(Rc::new(socket))
}

/// RFC 6887 §14.1.3. Every link is a member of the group, so there is nothing to join.
fn bind_announcements(group: SocketAddr) -> anyhow::Result<Rc<PathSocket>> {
    PathSocket::bind(group).map(Rc::new).with_context(|| {
        format!("cannot listen for PCP announcements on UDP port {CLIENT_PORT}; stop the program that holds it, or set upstream.mode = \"off\"")
    })
}

/// The PCP client's sockets, from one start of the service to its stop.
struct Client {
    service: Relay,
    relay: Rc<RefCell<upstream::Relay>>,
    /// The sockets that requests leave from; `None` where the family is not used.
    ipv4: Option<Rc<PathSocket>>,
    ipv6: Option<Rc<PathSocket>>,
    received: Notify,
}

impl Client {
    async fn run(self: Rc<Self>) {
        let (mut uplink, mut tunnel) =
            (self.service.inputs.watch_uplink(), self.service.inputs.watch_tunnel());
        let mut configs = self.service.inputs.watch_config();
        // A DHCP hook that ran while the daemon was starting found no control socket, so its file is read again.
        self.read_dhcp();
        loop {
            self.drive();
            let timeout = self.relay.borrow().poll_timeout();
            tokio::select! {
                () = sleep_until(timeout) => {}
                Ok(()) = configs.changed() => self.configure(),
                () = self.service.table.errands() => {}
                () = self.received.notified() => {}
                () = self.service.dhcp_changed.notified() => self.read_dhcp(),
                Ok(()) = tunnel.changed() => {}
                changed = uplink.changed() => if changed.is_err() { return },
            }
        }
    }

    fn configure(&self) {
        self.service.table.read(|table| {
            self.relay.borrow_mut().configure(&self.service.inputs.config().upstream, table.view())
        });
        self.read_dhcp();
    }

    fn read_dhcp(&self) {
        let config = self.service.inputs.config();
        match dhcp::load(&config.run_dir, self.service.inputs.uplink().interface()) {
            Ok(servers) => self.relay.borrow_mut().set_dhcp_servers(servers),
            Err(error) => {
                tracing::error!("cannot read DHCP's PCP servers in {}: {error}", config.run_dir.display())
            }
        }
    }

    fn drive(&self) {
        let (uplink, mut relay) = (self.service.inputs.uplink(), self.relay.borrow_mut());
        match uplink.transport() {
            Transport::Tunnel => relay.set_tunnel(self.service.inputs.tunnel()),
            Transport::Native => {
                relay.set_router(uplink.router());
                let link = uplink.link().filter(|_| self.ipv6.is_some());
                relay.set_ipv6_sources(link.into_iter().flat_map(|it| &it.addresses).map(|net| net.addr()));
            }
        }
        let transmits = self.service.table.exchange(|table, errands, now| relay.drive(table, errands, now));
        if let Some(link) = uplink.index() {
            for Transmit { source, server, datagram } in transmits {
                self.send(&datagram, Path { link, local: source, peer: server });
            }
        }
        let status = self.service.table.read(|table| relay.status(table));
        if status != *self.service.status.borrow() {
            match status.server {
                Some(server) => tracing::info!("upstream PCP server {server}: {:?}", status.state),
                None => tracing::info!("upstream PCP server: {:?}", status.state),
            }
            self.service.status.send_replace(status);
        }
    }

    fn send(&self, datagram: &[u8], path: Path) {
        let socket = if path.local.is_ipv4() { &self.ipv4 } else { &self.ipv6 };
        // The first try may only collect the ICMP error that an earlier request drew.
        if !socket.as_ref().is_some_and(|socket| (0..2).any(|_| socket.send(datagram, path).is_ok())) {
            self.service.telemetry.refused(SERVICE, path.peer.ip(), "send_failed");
        }
    }

    async fn hear_rejections(self: Rc<Self>, socket: Rc<PathSocket>) {
        loop {
            let server = socket.rejection().await;
            self.relay.borrow_mut().rejected(server.ip());
            self.received.notify_one();
        }
    }

    /// The group belongs to one link, so its socket is made anew with the WAN.
    async fn hear_ipv6_announcements(self: Rc<Self>) {
        let mut uplink = self.service.inputs.watch_uplink();
        loop {
            let wan = uplink.borrow().index();
            let group = wan.map(|index| SocketAddrV6::new(ALL_NODES, CLIENT_PORT, 0, index).into());
            let socket = group.and_then(|group| {
                bind_announcements(group).inspect_err(|error| tracing::warn!("{error:#}")).ok()
            });
            let listener = socket.map(|socket| spawn_local(self.clone().listen(socket)));
            if uplink.wait_for(|uplink| uplink.index() != wan).await.is_err() {
                return;
            }
            if let Some(listener) = listener {
                listener.abort();
            }
        }
    }

    async fn listen(self: Rc<Self>, socket: Rc<PathSocket>) {
        let mut buffer = [0; MAX_MESSAGE_LEN + 1];
        loop {
            let (len, path) = socket.receive(&mut buffer).await;
            if let Err(reason) = self.receive(&buffer[..len], path.link, path.peer) {
                self.service.telemetry.refused(SERVICE, path.peer.ip(), reason);
            }
        }
    }

    fn receive(&self, datagram: &[u8], link: u32, source: SocketAddr) -> Result<(), &'static str> {
        // A LAN host can put the server's address on a packet, but cannot make it arrive on the WAN link.
        if self.service.inputs.uplink().index() != Some(link) {
            return Err("not_from_wan");
        }
        // RFC 6886 §3.2.1: a server that also speaks NAT-PMP multicasts its address, which PCP tells us anyway.
        if natpmp::is_announcement(datagram) {
            return Ok(());
        }
        self.received.notify_one();
        let mut relay = self.relay.borrow_mut();
        let taken = self
            .service
            .table
            .exchange(|table, errands, now| relay.receive(source, datagram, table, errands, now));
        taken.map_err(|ignored| ignored.reason())
    }
}
