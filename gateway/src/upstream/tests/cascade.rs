//! A home gateway and its carrier, joined in memory, on a clock that jumps to the next deadline.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::igd::Igd;
use crate::admin::UpstreamState;
use crate::config::{Config, UpstreamProtocol};
use crate::net::UplinkId;
use crate::pcp::client::Ignored;
use crate::pcp::server;
use crate::table::testing::{Bench, EXTERNAL};
use crate::table::{Command, Mapping, Outcome};
use crate::upstream::{Arrival, FormerRouter, Relay, Transmit};
use crate::wire::natpmp;
use crate::wire::pcp::{CLIENT_PORT, Request, RequestView, ResultCode, SERVER_PORT, error_response};

pub const WAN: IpAddr = IpAddr::V4(Ipv4Addr::new(100, 64, 0, 2));
pub const ROUTER: IpAddr = IpAddr::V4(Ipv4Addr::new(100, 64, 0, 1));
const SECRET: [u8; 32] = [3; 32];

/// Rewrites a request on its way, or answers it with an error in the carrier's place.
pub type Quirk = Box<dyn Fn(&mut Request) -> Result<(), ResultCode>>;

pub struct Cascade {
    pub home: Bench,
    pub carrier: Bench,
    pub relay: Relay,
    /// The share of requests that are lost.
    pub requests_lost: f64,
    pub replies_lost: f64,
    pub sent: Vec<Vec<u8>>,
    /// What the carrier has answered, lost or not.
    pub replies: Vec<Vec<u8>>,
    pub quirk: Option<Quirk>,
    /// Answers SSDP and HTTP at the carrier's address.
    pub igd: Option<Igd>,
    rng: SmallRng,
}

impl Cascade {
    /// Nothing is sent until time runs.
    pub fn new(configure: impl FnOnce(&mut Config, &mut Config)) -> Self {
        let mut home = Config::new("wan", &["lan"]);
        home.policy.mappings_per_subscriber = 2000;
        let mut carrier = home.clone();
        configure(&mut home, &mut carrier);
        let now = Instant::now();
        let mut home = Bench::with(home, WAN, now);
        let relay = start_relay(&mut home);
        let carrier = Bench::with(carrier, EXTERNAL, now);
        Self {
            home,
            carrier,
            relay,
            requests_lost: 0.0,
            replies_lost: 0.0,
            sent: Vec::new(),
            replies: Vec::new(),
            quirk: None,
            igd: None,
            rng: SmallRng::seed_from_u64(1),
        }
    }

    /// With the defaults, once the server has been found.
    pub fn relaying() -> Self {
        let mut cascade = Self::new(|_, _| {});
        cascade.wait(10);
        assert_eq!(cascade.state(), UpstreamState::Relaying);
        cascade
    }

    pub fn state(&self) -> UpstreamState {
        self.relay.status(&self.home.table, UplinkId::FIRST).state
    }

    pub fn protocol(&self) -> Option<UpstreamProtocol> {
        self.relay.status(&self.home.table, UplinkId::FIRST).protocol
    }

    /// Gives the table and the relay the home gateway's changed configuration.
    pub fn reload(&mut self, change: impl FnOnce(&mut Config)) {
        change(&mut self.home.config);
        self.home.table.reconfigure(&self.home.config, self.home.now);
        self.relay.configure(&self.home.config.upstream, self.home.table.view());
        self.relay.set_router(Some(ROUTER));
    }

    /// The carrier's mappings, but for the address mapping.
    pub fn upstream(&self) -> Vec<Mapping> {
        self.carrier.table.iter().filter(|mapping| mapping.internal.port.0 != CLIENT_PORT).cloned().collect()
    }

    /// Lets time run until the home gateway answers.
    pub fn run(&mut self, command: Command) -> Outcome {
        let ticket = self.home.submit(command);
        for _ in 0..30 {
            self.wait(0);
            if let Some(outcome) = self.home.outcome(ticket) {
                return outcome;
            }
            self.wait(1);
        }
        panic!("no answer within 30 seconds");
    }

    pub fn wait(&mut self, seconds: u64) {
        let end = self.home.now + Duration::from_secs(seconds);
        self.settle();
        while self.home.now < end {
            let deadlines = [
                self.relay.poll_timeout(),
                self.home.table.next_deadline(),
                self.carrier.table.next_deadline(),
            ];
            let next = deadlines.into_iter().flatten().fold(end, Instant::min);
            assert!(next > self.home.now, "a deadline was not met");
            (self.home.now, self.carrier.now) = (next, next);
            self.settle();
        }
    }

    pub fn restart_home(&mut self) {
        let records = Vec::from_iter(self.relay.records("wan", UplinkId::FIRST));
        self.home.restart();
        let recall = |it| FormerRouter::recall(it, &SECRET, self.home.table.view(), self.home.now);
        let routers = Vec::from_iter(records.iter().map(recall));
        self.relay = start_relay(&mut self.home);
        routers.into_iter().for_each(|it| self.relay.inherit(it));
    }

    /// The carrier comes back with no state, at this address.
    pub fn replace_carrier(&mut self, address: IpAddr) {
        self.carrier = Bench::with(self.carrier.config.clone(), address, self.carrier.now);
    }

    pub fn announce(&mut self) {
        self.deliver(&server::announcement(self.carrier.table.epoch(self.carrier.now)));
    }

    fn settle(&mut self) {
        self.carrier.settle();
        // The table acts on what the relay tells it only in the next round.
        let mut quiet_rounds = 0;
        while quiet_rounds < 3 {
            self.home.settle();
            let transmits = self.home.drive_relay(&mut self.relay);
            quiet_rounds = if transmits.is_empty() { quiet_rounds + 1 } else { 0 };
            transmits.into_iter().for_each(|transmit| self.carry(transmit));
        }
    }

    fn carry(&mut self, transmit: Transmit) {
        if transmit.server.port() != SERVER_PORT {
            return self.carry_upnp(&transmit);
        }
        let Transmit { source, server, bytes: datagram, .. } = transmit;
        self.sent.push(datagram.clone());
        let is_served = self.carrier.config.pcp.enabled || self.carrier.config.pcp.natpmp;
        if server.ip() != ROUTER || self.rng.random_bool(self.requests_lost) {
            return;
        } else if !is_served {
            return self.relay.rejected(ROUTER);
        }
        let Some(reply) = self.serve(SocketAddr::new(source, 40_000), &datagram) else { return };
        self.replies.push(reply.clone());
        if !self.rng.random_bool(self.replies_lost) {
            self.deliver(&reply);
        }
    }

    fn carry_upnp(&mut self, transmit: &Transmit) {
        let now = self.home.now;
        let Some(igd) = self.igd.as_mut().filter(|_| !self.rng.random_bool(self.requests_lost)) else {
            return;
        };
        let (found, response);
        let arrival = match transmit.call {
            Some(call) => {
                response = igd.serve(transmit, now);
                Arrival::Response(call, response.as_ref())
            }
            None => {
                let Some(datagram) = igd.search(transmit) else { return };
                found = datagram;
                Arrival::Datagram {
                    source: (ROUTER, 1900).into(),
                    destination: None,
                    bytes: found.as_bytes(),
                }
            }
        };
        if !self.rng.random_bool(self.replies_lost) {
            let relay = &mut self.relay;
            let _ = self
                .home
                .table
                .exchange(UplinkId::FIRST, now, |table, errands| relay.receive(arrival, table, errands, now));
        }
    }

    fn serve(&mut self, source: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
        let mut datagram = datagram.to_vec();
        if let Some(quirk) = self.quirk.as_ref().filter(|_| datagram[0] != natpmp::VERSION) {
            let mut request = parse(&datagram);
            if let Err(result) = quirk(&mut request) {
                let epoch = self.carrier.table.epoch(self.carrier.now);
                return Some(error_response(&datagram, result, result.error_lifetime(), epoch));
            }
            datagram = request.emit();
        }
        let replies = server::testing::exchange(&mut self.carrier, source, &datagram);
        assert!(!replies.is_empty() || !self.carrier.config.pcp.enabled, "the carrier ignored a request");
        replies.into_iter().next().map(|reply| reply.datagram)
    }

    fn deliver(&mut self, datagram: &[u8]) {
        let taken = self.home.receive_by(&mut self.relay, (ROUTER, SERVER_PORT).into(), datagram);
        // A search among protocols draws answers in the wrong one, and answers that have been overtaken.
        let is_plain =
            self.home.config.upstream.protocols == [UpstreamProtocol::Pcp] && self.carrier.config.pcp.enabled;
        assert!(!is_plain || matches!(taken, Ok(()) | Err(Ignored::NotAsSuggested(..))), "{taken:?}");
    }
}

pub fn parse(datagram: &[u8]) -> Request {
    let view = RequestView::new(datagram).unwrap();
    let options = view.options().unwrap().map(Result::unwrap).collect();
    Request { lifetime: view.lifetime, client: view.client, operation: view.operation.unwrap(), options }
}

fn start_relay(home: &mut Bench) -> Relay {
    let mut relay = home.relay(SECRET, 1);
    relay.set_router(Some(ROUTER));
    relay
}
