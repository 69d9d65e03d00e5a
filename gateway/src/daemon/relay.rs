//! The sockets and the timer of the relay to the next NAT.

use std::cell::{OnceCell, RefCell};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Context;
use tokio::sync::Notify;
use tokio::task::spawn_local;

use super::pcp::socket::{Path, PathSocket};
use super::shared::Shared;
use super::sleep_until;
use crate::admin::dhcp;
use crate::config::{Config, UpstreamMode, WanMode};
use crate::host::Network;
use crate::upstream::{Relay, Transmit};
use crate::wire::natpmp;
use crate::wire::pcp::{ALL_HOSTS, CLIENT_PORT, MAX_MESSAGE_LEN};

const SERVICE: &str = "upstream";
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// The errands under way outlast the sockets.
pub type Kept = OnceCell<Rc<RefCell<Relay>>>;

/// Whether servers are asked over IPv4, and over IPv6.
pub fn families(config: &Config) -> (bool, bool) {
    let enabled = config.upstream.mode != UpstreamMode::Off;
    // A local NAT's mappings can only be asked for from its external address.
    (enabled, enabled && !config.wan.mode.has_nat())
}

pub fn check(old: &Config, new: &Config) -> anyhow::Result<()> {
    if families(new).0 && !families(old).0 {
        bind_announcements((ALL_HOSTS, CLIENT_PORT).into())?;
    }
    Ok(())
}

/// Relays the table's mappings from now on. Call it once the table is restored, and before any server starts.
pub fn start(shared: &Shared) -> anyhow::Result<()> {
    let (config, secret) = (shared.config(), shared.identity().secret);
    let (enabled, over_ipv6) = families(&config);
    let ipv4 = enabled.then(|| bind_requests(Ipv4Addr::UNSPECIFIED.into())).transpose()?;
    let ipv6 = over_ipv6.then(|| bind_requests(Ipv6Addr::UNSPECIFIED.into())).and_then(|bound| {
        bound.inspect_err(|error| tracing::warn!("PCP servers are asked over IPv4 only: {error:#}")).ok()
    });
    let announcements = enabled.then(|| bind_announcements((ALL_HOSTS, CLIENT_PORT).into())).transpose()?;
    let relay = shared.kept().relay.get_or_init(|| {
        let new = |table: &mut _| Relay::new(&config.upstream, secret, rand::random(), table, Instant::now());
        Rc::new(RefCell::new(shared.update_table(new)))
    });
    let uplink = Rc::new(Uplink {
        shared: shared.clone(),
        relay: Rc::clone(relay),
        ipv4,
        ipv6,
        received: Notify::new(),
    });
    for socket in uplink.ipv4.iter().chain(&uplink.ipv6) {
        spawn_local(uplink.clone().listen(socket.clone()));
        spawn_local(uplink.clone().hear_rejections(socket.clone()));
    }
    if let Some(socket) = announcements {
        spawn_local(uplink.clone().listen(socket));
    }
    if uplink.ipv6.is_some() {
        spawn_local(uplink.clone().hear_ipv6_announcements());
    }
    uplink.configure();
    uplink.drive();
    spawn_local(uplink.run());
    Ok(())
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

struct Uplink {
    shared: Shared,
    relay: Rc<RefCell<Relay>>,
    /// The sockets that requests leave from; `None` where the family is not used.
    ipv4: Option<Rc<PathSocket>>,
    ipv6: Option<Rc<PathSocket>>,
    received: Notify,
}

impl Uplink {
    async fn run(self: Rc<Self>) {
        let (mut network, mut tunnel) = (self.shared.network(), self.shared.tunnel());
        let mut configs = self.shared.configs();
        // A hook that ran while the daemon was starting found no control socket.
        self.read_dhcp();
        loop {
            self.drive();
            let timeout = self.relay.borrow().poll_timeout();
            tokio::select! {
                () = sleep_until(timeout) => {}
                Ok(()) = configs.changed() => self.configure(),
                () = self.shared.errands() => {}
                () = self.received.notified() => {}
                () = self.shared.dhcp_changed().notified() => self.read_dhcp(),
                Ok(()) = tunnel.changed() => {}
                changed = network.changed() => if changed.is_err() { return },
            }
        }
    }

    fn configure(&self) {
        self.shared
            .with_table(|table| self.relay.borrow_mut().configure(&self.shared.config().upstream, table));
        self.read_dhcp();
    }

    fn read_dhcp(&self) {
        let config = self.shared.config();
        match dhcp::load(&config.run_dir, &config.wan.interface) {
            Ok(servers) => self.relay.borrow_mut().set_dhcp_servers(servers),
            Err(error) => {
                tracing::error!("cannot read DHCP's PCP servers in {}: {error}", config.run_dir.display())
            }
        }
    }

    fn wan_index(&self, network: &Network) -> Option<u32> {
        network.link(&self.shared.config().wan.interface).map(|wan| wan.index)
    }

    fn drive(&self) {
        let network = self.shared.network().borrow().clone();
        let wan = network.link(&self.shared.config().wan.interface);
        let mut relay = self.relay.borrow_mut();
        if self.shared.config().wan.mode == WanMode::B4 {
            relay.set_tunnel(*self.shared.tunnel().borrow());
        } else {
            relay.set_router(wan.and_then(|wan| network.default_router(wan)));
            let addresses = wan.filter(|_| self.ipv6.is_some()).into_iter().flat_map(|wan| &wan.addresses);
            relay.set_ipv6_sources(addresses.map(|net| net.addr()));
        }
        let transmits = self.shared.update_table(|table| relay.drive(table, Instant::now()));
        if let Some(wan) = wan {
            for Transmit { source, server, datagram } in transmits {
                self.send(&datagram, Path { link: wan.index, local: source, peer: server });
            }
        }
        let status = self.shared.with_table(|table| relay.status(table));
        if status != self.shared.upstream_status() {
            match status.server {
                Some(server) => tracing::info!("upstream PCP server {server}: {:?}", status.state),
                None => tracing::info!("upstream PCP server: {:?}", status.state),
            }
            self.shared.set_upstream_status(status);
        }
    }

    fn send(&self, datagram: &[u8], path: Path) {
        let socket = if path.local.is_ipv4() { &self.ipv4 } else { &self.ipv6 };
        // The first try may only collect the ICMP error that an earlier request drew.
        if !socket.as_ref().is_some_and(|socket| (0..2).any(|_| socket.send(datagram, path).is_ok())) {
            self.shared.refused(SERVICE, path.peer.ip(), "send_failed");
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
        let mut network = self.shared.network();
        loop {
            let wan = self.wan_index(&network.borrow());
            let group = wan.map(|index| SocketAddrV6::new(ALL_NODES, CLIENT_PORT, 0, index).into());
            let socket = group.and_then(|group| {
                bind_announcements(group).inspect_err(|error| tracing::warn!("{error:#}")).ok()
            });
            let listener = socket.map(|socket| spawn_local(self.clone().listen(socket)));
            if network.wait_for(|network| self.wan_index(network) != wan).await.is_err() {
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
                self.shared.refused(SERVICE, path.peer.ip(), reason);
            }
        }
    }

    fn receive(&self, datagram: &[u8], link: u32, source: SocketAddr) -> Result<(), &'static str> {
        // A LAN host can put the server's address on a packet, but cannot make it arrive on the WAN link.
        if self.wan_index(&self.shared.network().borrow()) != Some(link) {
            return Err("not_from_wan");
        }
        // RFC 6886 §3.2.1: a server that also speaks NAT-PMP multicasts its address, which PCP tells us anyway.
        if natpmp::is_announcement(datagram) {
            return Ok(());
        }
        self.received.notify_one();
        let mut relay = self.relay.borrow_mut();
        let taken = self.shared.update_table(|table| relay.receive(source, datagram, table, Instant::now()));
        taken.map_err(|ignored| ignored.reason())
    }
}
