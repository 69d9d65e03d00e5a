//! Gateways behind one another, each a server and a relay, and a LAN host below the first.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::net::{Nonce, Port, Protocol};
use crate::pcp::server::testing::server;
use crate::pcp::server::{Notifier, Reply, Verdict};
use crate::table::testing::{Bench, EXTERNAL, GATEWAY};
use crate::table::{Mapping, Outcome, Ticket};
use crate::upstream::Relay;
use crate::wire::pcp::{CLIENT_PORT, Lifetime, Map, Operation, PcpOption, Request, Response, SERVER_PORT};

pub const HOST: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 168, 1, 10)), 4000);
pub const NONCE: Nonce = Nonce([9; 12]);

type Finish = Box<dyn FnOnce(Outcome, u32) -> Reply>;
/// Stands between the last gateway and its client, and so makes it a server of another make.
pub type Filter = Box<dyn Fn(Vec<u8>) -> Vec<u8>>;

pub struct Hop {
    pub bench: Bench,
    pub relay: Relay,
    /// The gateway that this one's requests reach.
    pub above: Option<usize>,
    /// The requests that it has been sent.
    pub asked: Vec<Vec<u8>>,
    notifier: Notifier,
    owed: Vec<(Ticket, Finish, SocketAddr)>,
}

pub struct Chain {
    pub hops: Vec<Hop>,
    /// What the LAN host has been sent.
    pub heard: Vec<Vec<u8>>,
    pub last_hop_filters: Option<(Filter, Filter)>,
    up: VecDeque<(usize, SocketAddr, Vec<u8>)>,
}

/// The WAN address of a gateway that is not the outermost.
pub fn wan(hop: usize) -> IpAddr {
    [10, 0, hop as u8, 2].into()
}

pub fn map(port: u16, suggested: u16) -> Map {
    let external = (Ipv4Addr::UNSPECIFIED, suggested).into();
    Map { nonce: NONCE, protocol: Protocol::TCP, internal_port: Port(port), external }
}

pub fn request(operation: Operation, seconds: u32, options: &[PcpOption]) -> Vec<u8> {
    Request { lifetime: Lifetime(seconds), client: HOST.ip(), operation, options: options.into() }.emit()
}

impl Hop {
    fn new(config: Config, address: IpAddr, above: Option<usize>, now: Instant) -> Self {
        let mut bench = Bench::with(config, address, now);
        let relay = Self::relay(&mut bench, above);
        Self { bench, relay, above, asked: Vec::new(), notifier: Notifier::default(), owed: Vec::new() }
    }

    fn relay(bench: &mut Bench, above: Option<usize>) -> Relay {
        let secret = [above.unwrap_or(99) as u8; 32];
        let mut relay = bench.relay(secret, 1);
        relay.set_router(Some(GATEWAY));
        relay
    }

    pub fn restart(&mut self) {
        self.bench.restart();
        self.relay = Self::relay(&mut self.bench, self.above);
    }

    /// The TCP mappings, which leaves out the address mappings.
    pub fn mappings(&self) -> Vec<Mapping> {
        self.bench.table.iter().filter(|mapping| mapping.protocol == Protocol::TCP).cloned().collect()
    }

    /// What the server has to send, and to whom.
    fn poll_down(&mut self) -> Vec<(SocketAddr, Vec<u8>)> {
        let Self { bench, notifier, owed, .. } = self;
        bench.settle();
        let mut down = Vec::new();
        for (ticket, finish, client) in std::mem::take(owed) {
            match bench.outcome(ticket) {
                Some(outcome) => down.push((client, finish(outcome, bench.table.epoch(bench.now)).datagram)),
                None => owed.push((ticket, finish, client)),
            }
        }
        while let Some(change) = bench.table.poll_change() {
            notifier.note(change, &bench.table, bench.now);
        }
        let notices = notifier.poll(&server(bench)).into_iter().filter(|notice| notice.source.is_ipv4());
        down.extend(notices.map(|notice| (notice.destination, notice.datagram)));
        down
    }
}

impl Chain {
    /// The innermost gateway is number 0. All have found their servers, and have made their announcements.
    pub fn new(depth: usize, configure: impl Fn(usize, &mut Config)) -> Self {
        Self::wired(depth, None, configure)
    }

    /// The last gateway's server is the first.
    pub fn ring(size: usize, configure: impl Fn(usize, &mut Config)) -> Self {
        Self::wired(size, Some(0), configure)
    }

    fn wired(size: usize, above_last: Option<usize>, configure: impl Fn(usize, &mut Config)) -> Self {
        let now = Instant::now();
        let hop = |index| {
            let mut config = Config::new("wan", &["lan"]);
            configure(index, &mut config);
            let above = if index + 1 < size { Some(index + 1) } else { above_last };
            Hop::new(config, above.map_or(EXTERNAL, |_| wan(index)), above, now)
        };
        let hops = (0..size).map(hop).collect();
        let mut chain = Self { hops, heard: Vec::new(), last_hop_filters: None, up: VecDeque::new() };
        chain.wait(200);
        chain.heard.clear();
        chain
    }

    /// The last gateway comes back with no state, as the outermost one.
    pub fn replace_last(&mut self, address: IpAddr) -> &mut Bench {
        let last = self.hops.last_mut().unwrap();
        *last = Hop::new(Config::new("wan", &["lan"]), address, None, last.bench.now);
        &mut last.bench
    }

    /// The LAN host sends a datagram, and waits for the answer.
    pub fn exchange(&mut self, datagram: &[u8]) -> Vec<u8> {
        self.heard.clear();
        self.up.push_back((0, HOST, datagram.to_vec()));
        for seconds in [0].into_iter().chain([1; 30]) {
            self.wait(seconds);
            if let Some(at) = self.heard.iter().position(|reply| reply[1] == datagram[1] + 128) {
                return self.heard.remove(at);
            }
        }
        panic!("no answer within 30 seconds");
    }

    pub fn ask(&mut self, operation: Operation, seconds: u32, options: &[PcpOption]) -> Response {
        Response::parse(&self.exchange(&request(operation, seconds, options))).unwrap()
    }

    pub fn wait(&mut self, seconds: u64) {
        let end = self.hops[0].bench.now + Duration::from_secs(seconds);
        self.settle();
        while self.hops[0].bench.now < end {
            let deadlines = |hop: &Hop| {
                [hop.relay.poll_timeout(), hop.bench.table.next_deadline(), hop.notifier.poll_timeout()]
            };
            let next = self.hops.iter().flat_map(deadlines).flatten().fold(end, Instant::min);
            assert!(next > self.hops[0].bench.now, "a deadline was not met");
            self.hops.iter_mut().for_each(|hop| hop.bench.now = next);
            self.settle();
        }
    }

    fn settle(&mut self) {
        let mut quiet_rounds = 0;
        for _ in 0..100 {
            let mut traffic = self.up.len();
            while let Some((hop, source, datagram)) = self.up.pop_front() {
                self.serve(hop, source, datagram);
            }
            for index in 0..self.hops.len() {
                traffic += self.drive(index);
            }
            quiet_rounds = if traffic == 0 { quiet_rounds + 1 } else { 0 };
            if quiet_rounds == 3 {
                return;
            }
        }
        panic!("requests go round for ever");
    }

    fn drive(&mut self, index: usize) -> usize {
        let down = self.hops[index].poll_down();
        let Hop { bench, relay, above, .. } = &mut self.hops[index];
        for transmit in bench.drive_relay(relay) {
            self.up.extend(above.map(|above| (above, (transmit.source, 40_000).into(), transmit.bytes)));
        }
        let traffic = down.len() + self.up.len();
        down.into_iter().for_each(|(client, datagram)| self.deliver(index, client, datagram));
        traffic
    }

    fn filters(&self, index: usize) -> Option<&(Filter, Filter)> {
        self.last_hop_filters.as_ref().filter(|_| index + 1 == self.hops.len())
    }

    fn serve(&mut self, index: usize, source: SocketAddr, mut datagram: Vec<u8>) {
        self.hops[index].asked.push(datagram.clone());
        if let Some((inbound, _)) = self.filters(index) {
            datagram = inbound(datagram);
        }
        let hop = &mut self.hops[index];
        match server(&hop.bench).handle(&datagram, source, GATEWAY) {
            Verdict::Reply(reply) => self.deliver(index, source, reply.datagram),
            Verdict::Submit(jobs) => hop
                .owed
                .extend(jobs.into_iter().map(|job| (hop.bench.submit(job.command), job.finish, source))),
            Verdict::Ignore(_) | Verdict::PassOn(_) => panic!("no answer to {datagram:?}"),
        }
    }

    fn deliver(&mut self, from: usize, client: SocketAddr, mut datagram: Vec<u8>) {
        if let Some((_, outbound)) = self.filters(from) {
            datagram = outbound(datagram);
        }
        if from == 0 && (client == HOST || client.port() == CLIENT_PORT) {
            self.heard.push(datagram.clone());
        }
        for Hop { bench, relay, .. } in
            self.hops.iter_mut().filter(|it| it.above == Some(from) && client != HOST)
        {
            // Repeated updates and NAT-PMP's announcements are rightly ignored.
            let _ = bench.receive_by(relay, (GATEWAY, SERVER_PORT).into(), &datagram);
        }
    }
}
