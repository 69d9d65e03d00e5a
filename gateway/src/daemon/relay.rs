//! The sockets and the timer of the relay to the next NAT.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Context;
use tokio::sync::Notify;
use tokio::task::spawn_local;

use super::pcp::socket::{Path, PathSocket};
use super::shared::Shared;
use super::sleep_until;
use crate::config::UpstreamMode;
use crate::upstream::{Relay, Transmit};
use crate::wire::natpmp;
use crate::wire::pcp::{ALL_HOSTS, CLIENT_PORT, MAX_MESSAGE_LEN};

const SERVICE: &str = "upstream";

/// Relays the table's mappings from now on. Call it once the table is restored, and before any server starts.
pub fn start(shared: &Shared) -> anyhow::Result<()> {
    let (config, secret) = (shared.config(), shared.identity().secret);
    let sockets = (config.upstream.mode != UpstreamMode::Off).then(bind).transpose()?;
    let relay = shared
        .update_table(|table| Relay::new(&config.upstream, secret, rand::random(), table, Instant::now()));
    let uplink = Rc::new(Uplink {
        shared: shared.clone(),
        relay: RefCell::new(relay),
        requests: sockets.as_ref().map(|[requests, _]| requests.clone()),
        received: Notify::new(),
    });
    for socket in sockets.into_iter().flatten() {
        spawn_local(uplink.clone().listen(socket));
    }
    uplink.drive();
    spawn_local(uplink.run());
    Ok(())
}

/// The socket that requests leave from, and the one that hears announcements (RFC 6887 §14.1.3).
fn bind() -> anyhow::Result<[Rc<PathSocket>; 2]> {
    let requests =
        PathSocket::bind((Ipv4Addr::UNSPECIFIED, 0).into()).context("cannot open the PCP client's socket")?;
    // Every link is a member of the all-hosts group, so there is nothing to join.
    let announcements = PathSocket::bind((ALL_HOSTS, CLIENT_PORT).into()).with_context(|| {
        format!("cannot listen for PCP announcements on UDP port {CLIENT_PORT}; stop the program that holds it, or set upstream.mode = \"off\"")
    })?;
    Ok([requests, announcements].map(Rc::new))
}

struct Uplink {
    shared: Shared,
    relay: RefCell<Relay>,
    /// `None` when relaying is off.
    requests: Option<Rc<PathSocket>>,
    received: Notify,
}

impl Uplink {
    async fn run(self: Rc<Self>) {
        let mut network = self.shared.network();
        loop {
            self.drive();
            let timeout = self.relay.borrow().poll_timeout();
            tokio::select! {
                () = sleep_until(timeout) => {}
                () = self.shared.errands() => {}
                () = self.received.notified() => {}
                changed = network.changed() => if changed.is_err() { return },
            }
        }
    }

    fn drive(&self) {
        let network = self.shared.network().borrow().clone();
        let wan = network.link(&self.shared.config().wan.interface);
        let mut relay = self.relay.borrow_mut();
        relay.set_router(wan.and_then(|wan| network.default_router(wan)));
        let transmits = self.shared.update_table(|table| relay.drive(table, Instant::now()));
        if let (Some(socket), Some(wan)) = (&self.requests, wan) {
            for Transmit { source, server, datagram } in transmits {
                if socket.send(&datagram, Path { link: wan.index, local: source, peer: server }).is_err() {
                    self.shared.refused(SERVICE, server.ip(), "send_failed");
                }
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
        let wan =
            self.shared.network().borrow().link(&self.shared.config().wan.interface).map(|wan| wan.index);
        if wan != Some(link) {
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
