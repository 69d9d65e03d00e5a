//! The PCP server's sockets.

pub mod socket;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Context;
use tokio::sync::broadcast::error::RecvError;
use tokio::task::spawn_local;

use super::shared::Shared;
use super::sleep_until;
use crate::pcp::server::{self, Announcer, Reply, Verdict};
use crate::wire::pcp::{ALL_HOSTS, ALL_NODES, CLIENT_PORT, MAX_MESSAGE_LEN, SERVER_PORT};
use socket::{Path, PathSocket};

const SERVICE: &str = "pcp";

/// Binds UDP port 5351 for IPv4 and IPv6, and serves the LAN from then on.
pub fn start(shared: &Shared) -> anyhow::Result<()> {
    let families: [(IpAddr, IpAddr); 2] =
        [(Ipv4Addr::UNSPECIFIED.into(), ALL_HOSTS.into()), (Ipv6Addr::UNSPECIFIED.into(), ALL_NODES.into())];
    for (wildcard, group) in families {
        let address = SocketAddr::new(wildcard, SERVER_PORT);
        let socket = match PathSocket::bind(address) {
            // A kernel without IPv6.
            Err(error) if address.is_ipv6() && error.raw_os_error() == Some(libc::EAFNOSUPPORT) => continue,
            bound => bound.with_context(|| {
                format!("cannot serve PCP on UDP {address}; stop the other PCP or NAT-PMP server, or set pcp.enabled = false")
            })?,
        };
        let listener = Rc::new(Listener { shared: shared.clone(), socket, group });
        spawn_local(listener.clone().serve());
        spawn_local(listener.announce());
    }
    Ok(())
}

/// The server for one address family.
struct Listener {
    shared: Shared,
    socket: PathSocket,
    /// Where announcements go.
    group: IpAddr,
}

impl Listener {
    async fn serve(self: Rc<Self>) {
        // One byte over the limit is enough to tell that a request is too long.
        let mut buffer = [0; MAX_MESSAGE_LEN + 1];
        loop {
            let (len, path) = self.socket.receive(&mut buffer).await;
            self.handle(&buffer[..len], path);
        }
    }

    fn handle(self: &Rc<Self>, datagram: &[u8], path: Path) {
        let (config, network) = (self.shared.config(), self.shared.network().borrow().clone());
        let verdict =
            match server::check_ingress(&network, &config.lan.interfaces, path.link, path.peer, path.local) {
                Ok(()) => {
                    self.shared.with_table(|table| server::handle(datagram, path.peer, table, Instant::now()))
                }
                Err(reason) => Verdict::Ignore(reason),
            };
        match verdict {
            Verdict::Ignore(reason) => self.shared.refused(SERVICE, path.peer.ip(), reason),
            Verdict::Reply(reply) => self.reply(&reply, path),
            // The table bounds how many commands wait, and so how many of these tasks there are.
            Verdict::Submit(command, pending) => {
                let listener = self.clone();
                spawn_local(async move {
                    let outcome = listener.shared.submit(command).await;
                    listener.reply(&pending.finish(outcome, listener.epoch(Instant::now())), path);
                });
            }
        }
    }

    fn reply(&self, reply: &Reply, path: Path) {
        if let Some(reason) = reply.refusal {
            self.shared.refused(SERVICE, path.peer.ip(), reason);
        }
        if self.socket.send(&reply.datagram, path).is_err() {
            self.shared.refused(SERVICE, path.peer.ip(), "send_failed");
        }
    }

    async fn announce(self: Rc<Self>) {
        let mut changes = self.shared.changes();
        let start = Instant::now();
        let mut announcer = Announcer::new(self.epoch(start), start);
        loop {
            let now = Instant::now();
            let epoch = self.epoch(now);
            if announcer.poll(epoch, now) {
                self.multicast(&server::announcement(epoch));
            }
            tokio::select! {
                () = sleep_until(announcer.poll_timeout()) => {}
                change = changes.recv() => if matches!(change, Err(RecvError::Closed)) { return },
            }
        }
    }

    /// Sends from every LAN address, since a client heeds only the one that it asks (RFC 6887 §14.1.3).
    fn multicast(&self, datagram: &[u8]) {
        let (config, network) = (self.shared.config(), self.shared.network().borrow().clone());
        let peer = SocketAddr::new(self.group, CLIENT_PORT);
        for lan in config.lan.interfaces.iter().filter_map(|name| network.link(name)) {
            let addresses = lan.addresses.iter().map(|net| net.addr());
            for local in addresses.filter(|local| local.is_ipv4() == self.group.is_ipv4()) {
                if let Err(error) = self.socket.send(datagram, Path { link: lan.index, local, peer }) {
                    tracing::debug!("cannot announce PCP from {local} on {}: {error}", lan.name);
                }
            }
        }
    }

    fn epoch(&self, now: Instant) -> u32 {
        self.shared.with_table(|table| table.epoch(now))
    }
}
