//! Announces the device and answers searches on one LAN address.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Instant, SystemTime};

use ipnet::IpNet;
use socket2::SockRef;
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::sleep_until;

use super::front::FrontEnd;
use super::sockets::{self, LanAddress, Sockets};
use crate::admin::Subject;
use crate::daemon::core::fair_queue::{FairQueue, Steering};
use crate::daemon::core::socket::{Datagram, PathSocket};
use crate::upnp::{Delivery, Discovery, answering_address, served_addresses};
use crate::wire::ssdp::{MAX_DATAGRAM, group_of};

/// Serves until `stop`, then says byebye.
pub async fn serve(front: &FrontEnd, lan: &LanAddress, sockets: &Sockets, mut stop: oneshot::Receiver<()>) {
    let discovery = Discovery::new(front.device.clone(), lan.net, front.port);
    let mut server = Ssdp { front, lan, socket: &sockets.unicast, discovery, addresses: Vec::new() };
    let queues = |first: &Rc<PathSocket>, steering, open: fn(&LanAddress, bool) -> _| {
        let lan = lan.clone();
        FairQueue::new(first.clone(), steering, move || open(&lan, true))
    };
    let mut unicast = queues(&sockets.unicast, Steering::Unicast, sockets::unicast);
    let mut multicast = queues(&sockets.multicast, Steering::Multicast, sockets::multicast);
    let mut changes = front.inputs.watch_network();
    loop {
        let now = Instant::now();
        server.follow_link(now);
        let due = server.discovery.announce(now, &mut rand::rng());
        server.multicast(&due);
        let deadline = server.discovery.next_deadline();
        tokio::select! {
            _ = &mut stop => break,
            Ok(()) = changes.changed() => {}
            () = sleep_until(deadline.unwrap_or(now).into()), if deadline.is_some() => {}
            datagram = receive(&mut unicast) => {
                // Only unicast drops count. For multicast, the kernel also counts the copies that steering discards.
                front.telemetry.overflowed("ssdp", datagram.path.peer.ip(), datagram.dropped);
                server.answer(&datagram);
            }
            datagram = receive(&mut multicast) => server.answer(&datagram),
        }
        yield_now().await;
    }
    server.say_byebye();
}

async fn receive(queues: &mut FairQueue<PathSocket>) -> Datagram {
    loop {
        match queues.next(PathSocket::poll_receive::<MAX_DATAGRAM>).await {
            Ok(datagram) => {
                queues.charge(datagram.path.peer.ip().into());
                return datagram;
            }
            Err(error) => tracing::debug!("cannot receive SSDP: {error}"),
        }
    }
}

struct Ssdp<'a> {
    front: &'a FrontEnd,
    lan: &'a LanAddress,
    socket: &'a PathSocket,
    discovery: Discovery,
    /// The link's addresses, as last seen.
    addresses: Vec<IpNet>,
}

impl Ssdp<'_> {
    fn follow_link(&mut self, now: Instant) {
        let announcing = self.speaks_to(self.lan.net.addr());
        if !announcing {
            self.say_byebye();
        }
        self.discovery.set_announcing(announcing, now);
        let network = self.front.inputs.network();
        let addresses: Vec<_> =
            network.link(&self.lan.interface).into_iter().flat_map(served_addresses).collect();
        if self.addresses.iter().any(|net| !addresses.contains(net)) {
            self.discovery.announce_again(now);
        }
        self.addresses = addresses;
    }

    /// Withdraws what was announced: twice, since nothing follows that would make up for a loss.
    fn say_byebye(&self) {
        let byebye = self.discovery.byebye();
        if byebye.is_empty() {
            return;
        }
        // In IPv4, only a transparent socket can send from an address that has just been taken away.
        if self.lan.net.addr().is_ipv4()
            && let Err(error) = SockRef::from(self.socket).set_ip_transparent_v4(true)
        {
            tracing::debug!("cannot keep sending from {}: {error}", self.lan.net.addr());
        }
        self.multicast(&byebye);
        self.multicast(&byebye);
    }

    /// Whether the link is up, and multicast with this peer falls to this address of it.
    fn speaks_to(&self, peer: IpAddr) -> bool {
        let network = self.front.inputs.network();
        let link = network.link(&self.lan.interface).filter(|link| link.up);
        link.and_then(|link| answering_address(link, peer)) == Some(self.lan.net.addr())
    }

    fn answer(&self, datagram: &Datagram) {
        let peer = datagram.path.peer;
        let delivery =
            if datagram.path.local.is_multicast() { Delivery::Multicast } else { Delivery::Unicast };
        if delivery == Delivery::Multicast && !self.speaks_to(peer.ip()) {
            return;
        }
        let sent = self
            .discovery
            .answer(&datagram.bytes, peer, delivery, SystemTime::now(), || {
                self.front.inputs.network().is_behind(self.lan.index, peer.ip())
            })
            .and_then(|responses| self.send(&responses, peer).map_err(|_| "send_failed"));
        let subject = || if sent.is_ok() { Subject::named("search") } else { Subject::default() };
        self.front.telemetry.decided("ssdp", peer.ip(), sent.err(), subject);
    }

    fn multicast(&self, messages: &[String]) {
        // This fails as a matter of course when the link has just gone down.
        if let Err(error) = self.send(messages, group_of(self.lan.net.addr())) {
            tracing::debug!("cannot announce UPnP on {}: {error}", self.lan.interface);
        }
    }

    /// Never waits: responses queued for a forged neighbour must not hold up the loop.
    fn send(&self, messages: &[String], to: SocketAddr) -> io::Result<()> {
        let socket = SockRef::from(self.socket);
        messages.iter().try_for_each(|message| socket.send_to(message.as_bytes(), &to.into()).map(drop))
    }
}
