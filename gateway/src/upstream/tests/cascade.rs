//! A home gateway and its carrier, joined in memory, on a clock that jumps to the next deadline.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::admin::UpstreamState;
use crate::config::Config;
use crate::pcp::client::Ignored;
use crate::pcp::server;
use crate::table::testing::{Bench, EXTERNAL};
use crate::table::{Command, Mapping, Outcome};
use crate::upstream::{Relay, Transmit};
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
        self.relay.status(&self.home.table, crate::net::UplinkId::FIRST).state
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
        self.home.restart();
        self.relay = start_relay(&mut self.home);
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

    fn carry(&mut self, Transmit { source, server, datagram }: Transmit) {
        self.sent.push(datagram.clone());
        if server.ip() != ROUTER || self.rng.random_bool(self.requests_lost) {
            return;
        }
        let reply = self.serve(SocketAddr::new(source, 40_000), &datagram);
        self.replies.push(reply.clone());
        if !self.rng.random_bool(self.replies_lost) {
            self.deliver(&reply);
        }
    }

    fn serve(&mut self, source: SocketAddr, datagram: &[u8]) -> Vec<u8> {
        let mut datagram = datagram.to_vec();
        if let Some(quirk) = &self.quirk {
            let mut request = parse(&datagram);
            if let Err(result) = quirk(&mut request) {
                let epoch = self.carrier.table.epoch(self.carrier.now);
                return error_response(&datagram, result, result.error_lifetime(), epoch);
            }
            datagram = request.emit();
        }
        let replies = server::testing::exchange(&mut self.carrier, source, &datagram);
        replies.into_iter().next().expect("the carrier ignored a request").datagram
    }

    fn deliver(&mut self, datagram: &[u8]) {
        let taken = self.home.receive_by(&mut self.relay, (ROUTER, SERVER_PORT).into(), datagram);
        assert!(matches!(taken, Ok(()) | Err(Ignored::NotAsSuggested(..))), "{taken:?}");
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
