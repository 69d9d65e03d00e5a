//! PCP and NAT-PMP, through the server, the table and the relay.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::messages;
use crate::config::Config;
use crate::pcp::client::Inquiry;
use crate::pcp::server::testing::{exchange, server};
use crate::pcp::server::{Job, Reply, Verdict};
use crate::table::testing::{Bench, EXTERNAL, GATEWAY};
use crate::upstream::Relay;
use crate::wire::pcp::{MAX_MESSAGE_LEN, RequestView, Response, SERVER_PORT};

const UPSTREAM: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(100, 64, 0, 1)), SERVER_PORT);
const BASE: &str = "wan.interface = 'wan'\nlan.interfaces = ['lan']\npcp.third_party = ['192.168.1.10/32']\n";
/// The nonce, protocol and internal port of a MAP or a PEER, by which a response names its request.
const NAME: std::ops::Range<usize> = 24..42;

fn config(more: &str) -> Config {
    Config::parse("portgate.toml", [BASE, more].concat().as_bytes()).unwrap()
}

/// The address that a request states, so that it passes the first check.
fn sender(datagram: &[u8]) -> SocketAddr {
    let stated = RequestView::new(datagram).ok().map(|request| request.client);
    SocketAddr::new(stated.unwrap_or([192, 168, 1, 10].into()), 4000)
}

fn check(Reply { datagram, refusal }: &Reply) {
    assert!((8..=MAX_MESSAGE_LEN).contains(&datagram.len()));
    assert_eq!((datagram[1] >= 128, datagram[3] != 0), (true, refusal.is_some()));
    assert!(datagram[0] == 0 || datagram.len() % 4 == 0);
    assert!(datagram[0] == 0 || refusal.is_some() || Response::parse(datagram).is_ok());
}

fn serve(config: Config, input: &[u8]) {
    let mut bench = Bench::with(config, EXTERNAL, Instant::now());
    for datagram in messages(input) {
        exchange(&mut bench, sender(datagram), datagram).iter().for_each(check);
        bench.advance(Duration::from_secs(50));
    }
    bench.restart();
    bench.advance(Duration::from_hours(25));
    assert_eq!(bench.table.iter().len(), 0, "a mapping outlives the longest lifetime");
}

/// Requests get silence or sound replies, and what they make runs out.
pub fn pcp_request(input: &[u8]) {
    let mut config = config("[nat64]");
    config.firewall6.enabled = true;
    serve(config, input);
}

/// The same, for a server that takes every datagram for NAT-PMP.
pub fn natpmp(input: &[u8]) {
    serve(config("pcp.enabled = false"), input);
}

/// A proxy: requests come from the LAN and responses from upstream. Every request is answered in the end.
pub fn pcp_response(input: &[u8]) {
    let mut proxy = Proxy::new();
    let mut inquiry = Inquiry::new(EXTERNAL, UPSTREAM, 0, proxy.bench.now);
    for datagram in messages(input) {
        if datagram.get(1).is_some_and(|&opcode| opcode < 128) {
            proxy.request(datagram);
        } else {
            let _ = inquiry.receive(UPSTREAM, datagram, proxy.bench.now);
            proxy.respond(datagram.to_vec());
        }
        proxy.advance(Duration::from_secs(1));
    }
    for _ in 0..=2 * super::MAX_MESSAGES {
        proxy.advance(Duration::from_secs(30));
        if proxy.owed.is_empty() {
            return;
        }
    }
    panic!("a request is never answered");
}

struct Proxy {
    bench: Bench,
    relay: Relay,
    /// What has gone upstream, newest first.
    sent: Vec<Vec<u8>>,
    owed: Vec<(crate::table::Ticket, Job)>,
}

impl Proxy {
    fn new() -> Self {
        let mut bench = Bench::with(config("upstream.servers = ['100.64.0.1']"), EXTERNAL, Instant::now());
        let relay = bench.relay([1; 32], 0);
        let mut proxy = Self { bench, relay, sent: Vec::new(), owed: Vec::new() };
        proxy.advance(Duration::ZERO);
        proxy
    }

    fn request(&mut self, datagram: &[u8]) {
        match server(&self.bench).handle(datagram, sender(datagram), GATEWAY) {
            Verdict::Ignore(_) => {}
            Verdict::Reply(reply) => check(&reply),
            Verdict::PassOn(request) => drop(request.pass_down(&request.emit_from(EXTERNAL), 0)),
            Verdict::Submit(jobs) => {
                self.owed.extend(jobs.into_iter().map(|job| (self.bench.submit(job.command.clone()), job)));
            }
        }
    }

    /// No fuzzer guesses a nonce, so the response's reserved octet picks a request to take the name of.
    fn respond(&mut self, mut datagram: Vec<u8>) {
        let request = datagram.get(2).and_then(|&age| self.sent.get(usize::from(age))?.get(NAME));
        if let Some((name, place)) = request.zip(datagram.get_mut(NAME)) {
            place.copy_from_slice(name);
        }
        let _ = self.bench.receive_by(&mut self.relay, UPSTREAM, &datagram);
    }

    fn advance(&mut self, by: Duration) {
        self.bench.advance(by);
        for transmit in self.bench.drive_relay(&mut self.relay) {
            let request = RequestView::new(&transmit.bytes).expect("a malformed request goes upstream");
            assert!(request.options().is_ok());
            self.sent.insert(0, transmit.bytes);
        }
        self.bench.settle();
        for (ticket, job) in std::mem::take(&mut self.owed) {
            match self.bench.outcome(ticket) {
                Some(outcome) => check(&(job.finish)(outcome, 0)),
                None => self.owed.push((ticket, job)),
            }
        }
    }
}
