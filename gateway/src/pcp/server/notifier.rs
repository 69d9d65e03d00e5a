//! What the server sends unasked: announcements and mapping updates (RFC 6887 §14, RFC 6886 §3.2.1).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use super::Server;
use super::announce::Announcer;
use super::response::port_set;
use crate::host::Link;
use crate::net::Host;
use crate::table::{Change, Mapping, MappingId, Mechanism, PcpData, Table};
use crate::wire::natpmp;
use crate::wire::pcp::{
    ALL_HOSTS, ALL_NODES, CLIENT_PORT, Lifetime, Map, Operation, PcpOption, Response, ResultCode,
};

/// Between the three copies of an update (§14.2).
const UPDATE_INTERVALS: [Duration; 2] = [Duration::from_millis(250), Duration::from_millis(500)];

/// A datagram to send from the server's port.
pub struct Notice {
    pub link: u32,
    pub source: IpAddr,
    pub destination: SocketAddr,
    pub datagram: Vec<u8>,
}

#[derive(Default)]
pub struct Notifier {
    pcp: Announcer,
    natpmp: Announcer,
    /// One for each mapping that moved or was lost in the last 750 ms, by the time of its next copy.
    updates: BTreeMap<(Instant, MappingId), Update>,
}

struct Update {
    /// As it was just after the change.
    mapping: Mapping,
    owner: PcpData,
    lost: bool,
    sent: usize,
}

impl Notifier {
    pub fn note(&mut self, change: Change, table: &Table, now: Instant) {
        let (mapping, lost) = match change {
            Change::Listing => return,
            // A first start and a lost store begin an epoch too. A restart that kept every mapping does not.
            Change::Epoch => return self.announce(now),
            Change::PublicAddress => return self.natpmp.start(now),
            Change::Moved(id) => (table.get(id).cloned(), false),
            Change::Lost(mapping) => (Some(*mapping), true),
        };
        if let Some(mapping) = mapping.and_then(|it| it.part(Mechanism::Pcp))
            && let Some(owner) = mapping.owner.pcp().cloned()
        {
            self.updates.insert((now, mapping.id), Update { mapping, owner, lost, sent: 0 });
        }
    }

    /// Tells every client to check the epoch. This also stands in for changes that were missed.
    pub fn announce(&mut self, now: Instant) {
        self.pcp.start(now);
        self.natpmp.start(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let update = self.updates.first_key_value().map(|(&(at, _), _)| at);
        [update, self.pcp.poll_timeout(), self.natpmp.poll_timeout()].into_iter().flatten().min()
    }

    /// What is due.
    pub fn poll(&mut self, server: &Server) -> Vec<Notice> {
        let mut notices = self.poll_updates(server);
        let mut multicast = |group: IpAddr, datagram: &[u8]| {
            for lan in server.lans() {
                notices.extend(from_each_address(server, lan, SocketAddr::new(group, CLIENT_PORT), datagram));
            }
        };
        if self.pcp.poll(server.now) && server.config.pcp.enabled {
            multicast(ALL_HOSTS.into(), &server.announcement(false));
            multicast(ALL_NODES.into(), &server.announcement(true));
        }
        if self.natpmp.poll(server.now) && server.config.pcp.natpmp && server.public_ipv4().is_some() {
            multicast(ALL_HOSTS.into(), &natpmp::address_response(server.public_ipv4(), server.epoch()));
        }
        notices
    }

    fn poll_updates(&mut self, server: &Server) -> Vec<Notice> {
        let mut notices = Vec::new();
        while let Some(due) = self.updates.first_entry().filter(|entry| entry.key().0 <= server.now) {
            let mut update = due.remove();
            let client = update.owner.client;
            let lan =
                server.lan_of(client).filter(|_| server.config.pcp.enabled && update.is_news(server.table));
            let Some(lan) = lan else { continue };
            notices.extend(from_each_address(server, lan, client, &update.response(server).emit()));
            if let Some(&interval) = UPDATE_INTERVALS.get(update.sent) {
                update.sent += 1;
                self.updates.insert((server.now + interval, update.mapping.id), update);
            }
        }
        notices
    }
}

/// A client heeds only the address that it asks, and the server does not remember which that is.
fn from_each_address(
    server: &Server,
    lan: &Link,
    destination: SocketAddr,
    datagram: &[u8],
) -> impl Iterator<Item = Notice> {
    // The AFTR's address may be on another interface.
    let aftr = server.aftr_address().filter(|&aftr| lan.addresses.iter().all(|net| net.addr() != aftr));
    let sources = lan.addresses.iter().map(|net| net.addr()).chain(aftr);
    sources.filter(move |source| source.is_ipv4() == destination.is_ipv4()).map(move |source| Notice {
        link: lan.index,
        source,
        destination,
        datagram: datagram.to_vec(),
    })
}

impl Update {
    /// False once the client has asked again, or a later change has overtaken this one.
    fn is_news(&self, table: &Table) -> bool {
        let then = &self.mapping;
        match (self.lost, then.remote()) {
            (false, _) => table
                .get(then.id)
                .and_then(|now| now.part(Mechanism::Pcp))
                .is_some_and(|now| now.expires == then.expires && now.public() == then.public()),
            (true, None) => table
                .view()
                .overlapping(then.protocol, then.internal, NonZeroU16::MIN, then.kind())
                .iter()
                .all(|now| !now.owner.is_static() && !now.is_held_by(Mechanism::Pcp)),
            // A repeat could be taken for the end of a session that the client has made since.
            (true, Some(_)) => self.sent == 0,
        }
    }

    /// §14.2: the response that a renewal would get, with the options that identify and bind the mapping.
    fn response(&self, server: &Server) -> Response {
        let Self { mapping, owner, lost, .. } = self;
        let (protocol, internal_port) = (mapping.protocol, mapping.internal.port);
        let map = Map { nonce: owner.nonce, protocol, internal_port, external: mapping.public() };
        let remote = owner.embedded_remote.or(mapping.remote());
        let operation = remote.map_or(Operation::Map(map), |remote| Operation::Peer { map, remote });
        let (result, lifetime) = if *lost {
            // §7.4 keeps CANNOT_PROVIDE_EXTERNAL for requests that insist.
            let insists = owner.prefer_failure || mapping.remote().is_some();
            let result = if insists { ResultCode::CANNOT_PROVIDE_EXTERNAL } else { ResultCode::NO_RESOURCES };
            (result, result.error_lifetime())
        } else {
            (ResultCode::SUCCESS, mapping.remaining(server.now).map_or(Lifetime::FOREVER, Lifetime::covering))
        };
        let host = mapping.internal.host;
        let options = (host != Host::from(owner.client.ip()))
            .then_some(PcpOption::ThirdParty(host.address))
            .into_iter()
            .chain(owner.prefer_failure.then_some(PcpOption::PreferFailure))
            .chain(mapping.filters.iter().copied().map(PcpOption::Filter))
            .chain(port_set(mapping, false).map(PcpOption::PortSet))
            .collect();
        Response { result, lifetime, epoch: server.epoch(), operation, options }
    }
}
