//! The sockets and the timer of the relays to the next NATs, of which each uplink has one.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Context;
use gateway_common::uplink::MAX_UPLINKS;
use tokio::sync::{Notify, watch};
use tokio::task::spawn_local;

use crate::admin::{UpstreamStatus, dhcp};
use crate::config::{Config, Upstream, UpstreamMode};
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::service::{Service, Stop};
use crate::daemon::core::socket::{Path, PathSocket};
use crate::daemon::core::table::TableHandle;
use crate::daemon::core::telemetry::Telemetry;
use crate::daemon::core::timer::sleep_until;
use crate::host::Network;
use crate::net::UplinkId;
use crate::uplink::{Translation, Transport, Uplink};
use crate::upstream::{self, Departure, Transmit};
use crate::wire::natpmp;
use crate::wire::pcp::{ALL_HOSTS, CLIENT_PORT, MAX_MESSAGE_LEN};

const SERVICE: &str = "upstream";
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

#[derive(Clone)]
pub struct Relay {
    pub inputs: Inputs,
    pub table: TableHandle,
    pub telemetry: Telemetry,
    /// Where each relay publishes its server and its state, by the place of its uplink.
    pub status: watch::Sender<Vec<UpstreamStatus>>,
    /// Notified when a DHCP client has handed over other PCP servers.
    pub dhcp_changed: Rc<Notify>,
    /// What the nonces of the requests are derived from.
    pub secret: [u8; 32],
    /// Empty until the first start. The errands under way then outlast the sockets.
    pub logic: Rc<RefCell<Vec<Logic>>>,
}

/// One uplink's relay. It outlasts the uplink, whose mappings must still be given up.
pub struct Logic {
    relay: upstream::Relay,
    /// What it was last configured with, and on which interface.
    configured: (Upstream, String),
    /// The index of that interface, while it exists.
    link: Option<u32>,
}

/// `[upstream]` as it applies to one uplink. A server belongs to the further uplink whose subnet has it, or else to `[wan]`.
fn configuration_for(id: UplinkId, config: &Config, uplinks: &[Uplink]) -> (Upstream, String) {
    let place_of = |addresses: &[IpAddr]| {
        let has_it = |it: &&Uplink| {
            it.link().is_some_and(|link| {
                link.addresses.iter().any(|net| addresses.iter().any(|it| net.contains(it)))
            })
        };
        uplinks.iter().find(has_it).map_or(UplinkId::FIRST, Uplink::id)
    };
    let servers =
        config.upstream.servers.iter().filter(|addresses| place_of(addresses) == id).cloned().collect();
    let interface = uplinks.get(id.index()).map(|it| it.interface().to_owned()).unwrap_or_default();
    (Upstream { servers, ..config.upstream.clone() }, interface)
}

/// Whether servers are asked over IPv4, and over IPv6.
fn families(config: &Config) -> (bool, bool) {
    let enabled = config.upstream.mode != UpstreamMode::Off;
    // A local NAT's mappings can only be asked for from its external address.
    (enabled, enabled && config.wans().any(|wan| wan.translation() == Translation::None))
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
        let (received, departures) = Default::default();
        let client = Rc::new(Client { service: self.clone(), ipv4, ipv6, received, departures });
        for socket in client.ipv4.iter().chain(&client.ipv6) {
            spawn_local(client.clone().listen(socket.clone()));
            spawn_local(client.clone().hear_rejections(socket.clone()));
        }
        if let Some(socket) = announcements {
            spawn_local(client.clone().listen(socket));
        }
        for place in (0..MAX_UPLINKS).filter(|_| client.ipv6.is_some()) {
            spawn_local(client.clone().hear_ipv6_announcements(place));
        }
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
    /// The sockets that requests leave from; `None` where the family is not used.
    ipv4: Option<Rc<PathSocket>>,
    ipv6: Option<Rc<PathSocket>>,
    received: Notify,
    /// Each departure comes with the index of its interface, which is no longer an uplink's.
    departures: RefCell<Vec<(u32, Departure)>>,
}

impl Logic {
    fn read_dhcp(&mut self, config: &Config) {
        match dhcp::load(&config.run_dir, &self.configured.1) {
            Ok(servers) => self.relay.set_dhcp_servers(servers),
            Err(error) => {
                tracing::error!("cannot read DHCP's PCP servers in {}: {error}", config.run_dir.display())
            }
        }
    }
}

impl Client {
    async fn run(self: Rc<Self>) {
        let (mut uplink, mut tunnel) =
            (self.service.inputs.watch_uplinks(), self.service.inputs.watch_tunnel());
        // A DHCP hook that ran while the daemon was starting found no control socket, so its file is read again.
        self.read_dhcp();
        loop {
            self.drive();
            let timeout = self.service.logic.borrow().iter().filter_map(|it| it.relay.poll_timeout()).min();
            let timeout =
                self.departures.borrow().iter().filter_map(|(_, it)| it.poll_timeout()).chain(timeout).min();
            tokio::select! {
                () = sleep_until(timeout) => {}
                () = self.service.table.errands() => {}
                () = self.received.notified() => {}
                () = self.service.dhcp_changed.notified() => self.read_dhcp(),
                Ok(()) = tunnel.changed() => {}
                // A reload sets the uplinks too.
                changed = uplink.changed() => if changed.is_err() { return },
            }
        }
    }

    /// Gives each uplink a relay, and each relay its part of the configuration.
    fn configure(&self) {
        let Relay { inputs, table, secret, logic, .. } = &self.service;
        let (config, uplinks, mut logic) = (inputs.config(), inputs.uplinks(), logic.borrow_mut());
        for id in (0..uplinks.len().max(logic.len())).map(UplinkId::at) {
            let configured = configuration_for(id, &config, &uplinks);
            match logic.get_mut(id.index()) {
                Some(known) if known.configured == configured => continue,
                Some(known) => {
                    if known.configured.1 != configured.1 {
                        let is_gone = uplinks.iter().all(|it| it.interface() != known.configured.1);
                        let departure = known.relay.change_interface(is_gone, Instant::now());
                        self.departures.borrow_mut().extend(known.link.zip(departure));
                    }
                    table.read(|table| known.relay.configure(&configured.0, table.view().on(id)));
                    known.configured = configured;
                }
                None => {
                    let (relay, report) = table.read(|table| {
                        upstream::Relay::new(&configured.0, *secret, rand::random(), table.view().on(id))
                    });
                    table.update(|table| table.report_from(id, report, Instant::now()));
                    logic.push(Logic { relay, configured, link: None });
                }
            }
            logic[id.index()].read_dhcp(&config);
        }
    }

    fn read_dhcp(&self) {
        let config = self.service.inputs.config();
        self.service.logic.borrow_mut().iter_mut().for_each(|logic| logic.read_dhcp(&config));
    }

    fn drive(&self) {
        self.configure();
        let (uplinks, mut logic) = (self.service.inputs.uplinks(), self.service.logic.borrow_mut());
        let mut statuses = Vec::new();
        self.drive_departures(&uplinks);
        for (place, Logic { relay, link, .. }) in logic.iter_mut().enumerate() {
            let (id, uplink) = (UplinkId::at(place), uplinks.get(place));
            *link = uplink.and_then(Uplink::index);
            if uplink.is_some_and(|it| it.transport() == Transport::Tunnel) {
                relay.set_tunnel(self.service.inputs.tunnel());
            } else {
                let untranslated =
                    uplink.filter(|it| self.ipv6.is_some() && it.translation() == Translation::None);
                let addresses = untranslated.and_then(Uplink::link).into_iter().flat_map(|it| &it.addresses);
                relay.set_native(uplink.and_then(Uplink::router), addresses.map(|net| net.addr()));
            }
            let transmits =
                self.service.table.exchange(id, |table, errands, now| relay.drive(table, errands, now));
            let Some(uplink) = uplink else { continue };
            if let Some(link) = uplink.index() {
                for Transmit { source, server, datagram } in transmits {
                    self.send(&datagram, Path { link, local: source, peer: server });
                }
            }
            let status = self.service.table.read(|table| relay.status(table, id));
            if status != self.service.status.borrow().get(place).copied().unwrap_or_default() {
                let on =
                    if uplinks.len() > 1 { format!(" on {}", uplink.interface()) } else { String::new() };
                match status.server {
                    Some(server) => tracing::info!("upstream PCP server {server}{on}: {:?}", status.state),
                    None => tracing::info!("upstream PCP server{on}: {:?}", status.state),
                }
            }
            statuses.push(status);
        }
        self.service.status.send_if_modified(|old| std::mem::replace(old, statuses) != *old);
    }

    /// Sends the departures' deletions. A departure ends early if its interface is an uplink's again, since that uplink's
    /// relay asks for the same mappings.
    fn drive_departures(&self, uplinks: &[Uplink]) {
        let mut departures = self.departures.borrow_mut();
        departures.retain(|(link, it)| !it.is_over() && uplinks.iter().all(|it| it.index() != Some(*link)));
        for (link, departure) in departures.iter_mut() {
            for Transmit { source, server, datagram } in departure.drive(Instant::now()) {
                self.send(&datagram, Path { link: *link, local: source, peer: server });
            }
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
            self.service.logic.borrow_mut().iter_mut().for_each(|it| it.relay.rejected(server.ip()));
            self.received.notify_one();
        }
    }

    /// The group belongs to one link, so its socket is made anew with the uplink at this place.
    async fn hear_ipv6_announcements(self: Rc<Self>, place: usize) {
        let mut uplinks = self.service.inputs.watch_uplinks();
        let index = |uplinks: &[Uplink]| {
            uplinks.get(place).filter(|it| it.translation() == Translation::None)?.index()
        };
        loop {
            let wan = index(&uplinks.borrow());
            let group = wan.map(|index| SocketAddrV6::new(ALL_NODES, CLIENT_PORT, 0, index).into());
            let socket = group.and_then(|group| {
                bind_announcements(group).inspect_err(|error| tracing::warn!("{error:#}")).ok()
            });
            let listener = socket.map(|socket| spawn_local(self.clone().listen(socket)));
            if uplinks.wait_for(|uplinks| index(uplinks) != wan).await.is_err() {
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
        if let Some((_, departure)) = self.departures.borrow_mut().iter_mut().find(|(it, _)| *it == link) {
            self.received.notify_one();
            let taken = self
                .service
                .table
                .read(|table| departure.receive(source, datagram, table.view(), Instant::now()));
            return taken.map_err(|ignored| ignored.reason());
        }
        // A LAN host can put the server's address on a packet, but cannot make it arrive on an uplink.
        let uplinks = self.service.inputs.uplinks();
        let id = uplinks.iter().find(|it| it.index() == Some(link)).ok_or("not_from_wan")?.id();
        // RFC 6886 §3.2.1: a server that also speaks NAT-PMP multicasts its address, which PCP tells us anyway.
        if natpmp::is_announcement(datagram) {
            return Ok(());
        }
        self.received.notify_one();
        self.configure();
        let relay = &mut self.service.logic.borrow_mut()[id.index()].relay;
        let taken = self
            .service
            .table
            .exchange(id, |table, errands, now| relay.receive(source, datagram, table, errands, now));
        taken.map_err(|ignored| ignored.reason())
    }
}
