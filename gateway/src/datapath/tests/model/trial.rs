//! Plays a case on the model and on both data paths, in step, and compares them after every packet.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::mem::discriminant;
use std::net::SocketAddrV4;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use gateway_common::session::TcpFlags;
use proptest::sample::Index;

use super::cases::{Action, Aim, Case, Flow, Shape, Step, Transport};
use super::connection::Side;
use super::gateway::{Gateway, Outcome};
use super::message::{Error, Message, TTL};
use super::nat::{Nat, Refusal, Rules, Terms};
use super::timer::{Seconds, Timer};
use crate::config::{Config, PortSharing};
use crate::datapath::report::Packets;
use crate::datapath::tests::explicit::entry;
use crate::datapath::tests::packets::{Kind, SYN};
use crate::datapath::tests::rig::PATHS;
use crate::datapath::tests::rig::{self, external};
use crate::table::{Entry, Kernel, KernelError, Release};

// Each differs from the others, so that one in the wrong place shows.
const DNS_TIMEOUT: Seconds = 40;
const ECHO_TIMEOUT: Seconds = 60;
const CLOSING_TIMEOUT: Seconds = 75;
const OPENING_TIMEOUT: Seconds = 90;
const UDP_TIMEOUT: Seconds = 120;
const ESTABLISHED_TIMEOUT: Seconds = 400;
/// Outlasts every lifetime and hold-down.
const BETWEEN_CASES: Seconds = 1000;

fn config() -> Config {
    let mut config = rig::config();
    let nat = &mut config.nat;
    [nat.icmp_timeout, nat.tcp_transitory_timeout, nat.udp_timeout, nat.tcp_timeout] =
        [ECHO_TIMEOUT, OPENING_TIMEOUT, UDP_TIMEOUT, ESTABLISHED_TIMEOUT].map(Duration::from_secs);
    [nat.dns_timeout, nat.tcp_closing_timeout] =
        [DNS_TIMEOUT, CLOSING_TIMEOUT].map(|it| Some(Duration::from_secs(it)));
    // The model of a gateway that is short of ports or of room is in `pressure`.
    nat.port_sharing = PortSharing::Never;
    nat.max_sessions = 1024;
    nat.ports_per_subscriber = Some(NonZeroU32::MAX);
    config
}

/// What lasts from case to case, because loading the programs takes far longer than a case.
pub struct Bench {
    /// One for each of [`PATHS`].
    gateways: [Gateway; 3],
    now: Seconds,
    /// How often each thing has happened.
    pub tally: BTreeMap<String, usize>,
    /// What happened in the case under way, or else in the last one that failed.
    pub transcript: Vec<String>,
}

impl Bench {
    /// What each gateway's own counters say that its paths have translated.
    pub fn packets(&mut self) -> [Packets; 3] {
        self.gateways.each_mut().map(|gateway| gateway.enter().datapath.report().unwrap().packets)
    }

    pub fn new() -> Self {
        Self {
            gateways: PATHS.map(|path| Gateway::new(&config(), path)),
            now: 0,
            tally: BTreeMap::new(),
            transcript: Vec::new(),
        }
    }

    pub fn play(&mut self, case: &Case) {
        let last_failure = std::mem::take(&mut self.transcript);
        self.clear(case);
        self.note(format_args!("{:?} filtering, ports {:?}", case.filtering, case.ports));
        // Each protocol has its own mappings and its own filtering (RFC 7857 §5, §6).
        let models = [
            (Transport::Udp, [UDP_TIMEOUT, UDP_TIMEOUT, UDP_TIMEOUT, DNS_TIMEOUT]),
            (Transport::Tcp, [OPENING_TIMEOUT, ESTABLISHED_TIMEOUT, CLOSING_TIMEOUT, OPENING_TIMEOUT]),
            (Transport::Echo, [ECHO_TIMEOUT; 4]),
        ];
        let models =
            models.map(|(transport, [timeout, established_timeout, closed_timeout, dns_timeout])| {
                let (filtering, ports) = (case.filtering, case.ports.clone());
                let rules =
                    Rules { filtering, ports, timeout, established_timeout, closed_timeout, dns_timeout };
                (transport, Nat::new(rules, self.now))
            });
        let mut trial = Trial { bench: self, case, models: models.into(), last_ports: BTreeMap::new() };
        case.steps.iter().for_each(|step| trial.take(step));
        self.transcript = last_failure;
    }

    /// Ends what the last case left, even if it failed halfway.
    fn clear(&mut self, case: &Case) {
        let mut config = config();
        (config.nat.filtering, config.wan.ports) = (case.filtering, case.ports.clone());
        self.now += BETWEEN_CASES;
        for gateway in &mut self.gateways {
            gateway.configure(&config, self.now);
            let rig = gateway.enter();
            for (protocol, internal, target) in rig.datapath.explicit().unwrap() {
                rig.release(
                    &Entry { protocol, internal, target, ..entry(SYN, rig::HOST, rig::PEER) },
                    Release::Cut,
                );
            }
            rig.sweep();
            assert_eq!(rig.sessions(), 0, "a session of the case before outlives every timeout");
        }
    }

    fn note(&mut self, event: impl Display) {
        self.transcript.push(format!("{} s: {event}", self.now));
    }

    fn count(&mut self, event: &str) {
        *self.tally.entry(event.into()).or_default() += 1;
    }
}

struct Trial<'a> {
    bench: &'a mut Bench,
    case: &'a Case,
    models: BTreeMap<Transport, Nat>,
    /// Where each internal endpoint was last mapped. Peers go on sending there after the mapping is over.
    last_ports: BTreeMap<(Transport, SocketAddrV4), u16>,
}

impl Trial<'_> {
    fn take(&mut self, step: &Step) {
        let (flow, now) = (*step.flow.get(&self.case.flows), self.bench.now);
        let port = self.port(flow, step.aim);
        match step.action {
            Action::Packet(from, ref shape) => self.carry(&Message { flow, from, shape, error: None }, port),
            Action::Exchange(first) => self.exchange(flow, first, port),
            Action::Error { side, ref about, from_router, whole } => {
                self.carry(
                    &Message { flow, from: side, shape: about, error: Some(Error { from_router, whole }) },
                    port,
                );
            }
            Action::Claim(terms) => self.claim(flow, port, terms),
            Action::Release(which, how) => self.release(flow.transport, which, how),
            Action::Wait(span) => self.advance(now + span),
            Action::WaitForTimer(which, left) => {
                let ends = Vec::from_iter(self.timers().filter_map(|timer| timer.last_second(now)));
                let last = if ends.is_empty() { now } else { *which.get(&ends) };
                self.advance(left.map_or(last + 1, |left| now.max(last - left)));
            }
            Action::Sweep => self.sweep(),
        }
    }

    fn model(&mut self, transport: Transport) -> &mut Nat {
        self.models.get_mut(&transport).unwrap()
    }

    fn port(&self, flow: Flow, aim: Aim) -> u16 {
        match (aim, self.models[&flow.transport].port_of((flow.internal, flow.remote))) {
            (Aim::Port(port), _) | (Aim::Session, Some(port)) => port,
            _ => {
                self.last_ports.get(&(flow.transport, flow.internal)).copied().unwrap_or(flow.internal.port())
            }
        }
    }

    fn exchange(&mut self, flow: Flow, first: Side, mut port: u16) {
        let second = if first == Side::Inside { Side::Outside } else { Side::Inside };
        let flags = [TcpFlags::SYN, TcpFlags::SYN | TcpFlags::ACK].into_iter().chain([TcpFlags::ACK; 6]);
        for (flags, from) in flags.zip([first, second].into_iter().cycle()) {
            let shape = Shape { flags, stray: false, no_checksum: false, payload: b"data".to_vec() };
            self.carry(&Message { flow, from, shape: &shape, error: None }, port);
            port = self.port(flow, Aim::Session);
        }
    }

    /// `port` is where an inbound message is sent.
    fn carry(&mut self, message: &Message<'_>, port: u16) {
        let Message { flow, from, .. } = *message;
        let frame = message.frame(if from == Side::Inside { flow.internal } else { external(port) }, TTL);
        let by_tc = self.bench.gateways[0].carry(from, &frame);
        // A port that cannot be kept is a matter of chance. The model checks the first gateway's choice, and
        // the others are left no other.
        let drawn = match &by_tc {
            Outcome::Passed { frame, .. } if from == Side::Inside && message.error.is_none() => {
                Some(message.source_port(frame))
            }
            _ => None,
        };
        let verdict = self.judge(message, port, drawn);
        self.bench.note(format_args!("{message:?}, port {port}: {verdict:?}"));
        by_tc.assert_is(message, &frame, verdict, "TC");
        let ports = drawn.map_or(self.case.ports.clone(), |port| port..=port);
        let [by_tc_fast, by_xdp] = [1, 2].map(|number| {
            let gateway = &mut self.bench.gateways[number];
            gateway.set_ports(&ports);
            let outcome = gateway.carry(from, &frame);
            outcome.assert_is(message, &frame, verdict, &PATHS[number].to_string());
            outcome
        });
        assert_eq!(
            discriminant(&by_tc_fast),
            discriminant(&by_xdp),
            "the two fast paths take the same packets"
        );

        if let Some(port) = drawn {
            self.last_ports.insert((flow.transport, flow.internal), port);
        }
        self.bench.count(&match (verdict, by_xdp) {
            (Err(Refusal::Dropped(reason)), _) => reason.into(),
            (Err(Refusal::NotMapped), _) => "not mapped".into(),
            (Ok(_), _) if message.error.is_some() => format!("error from {from:?}"),
            (Ok(_), Outcome::Redirected(_)) => format!("{:?} from {from:?} by a fast path", flow.transport),
            (Ok(_), _) => format!("{:?} from {from:?} by the slow path", flow.transport),
        });
        self.advance(self.bench.now);
    }

    /// What the model makes of the message's near end.
    fn judge(
        &mut self,
        message: &Message<'_>,
        port: u16,
        drawn: Option<u16>,
    ) -> Result<SocketAddrV4, Refusal> {
        let Flow { transport, internal, remote } = message.flow;
        let model = self.model(transport);
        match (message.from, message.error) {
            (Side::Inside, None) => model.send((internal, remote), message.segment(), drawn).map(external),
            (Side::Inside, Some(_)) => model.send_error((internal, remote)).map(external),
            (Side::Outside, None) => model.receive(remote, port, message.segment()),
            (Side::Outside, Some(_)) => model.receive_error(remote, port),
        }
    }

    fn claim(&mut self, flow: Flow, port: u16, terms: Terms) {
        let now = Instant::now();
        let Some(entry) = entry_of(flow.transport, flow.internal, port, &terms) else { return };
        let entry = Entry { deadline: terms.lifetime.map(|span| now + Duration::from_secs(span)), ..entry };
        let granted = self.model(flow.transport).claim(flow.internal, port, terms);
        self.bench.note(format_args!("claim {port} for {flow:?}, {terms:?}: {granted}"));
        for gateway in &mut self.bench.gateways {
            match (gateway.enter().datapath.claim(&entry, now), granted) {
                (Ok(()), true) | (Err(KernelError::Taken), false) => {}
                (result, _) => panic!("{result:?} for {entry:?}, unlike the model"),
            }
        }
        if granted {
            self.last_ports.insert((flow.transport, flow.internal), port);
        }
        self.bench.count(if granted { "claim granted" } else { "claim refused" });
        self.advance(self.bench.now);
    }

    fn release(&mut self, transport: Transport, which: Index, how: Release) {
        let claims = Vec::from_iter(self.model(transport).claims());
        if claims.is_empty() {
            return;
        }
        let (internal, port, terms) = *which.get(&claims);
        self.bench.note(format_args!("{how:?} {transport:?} {port}"));
        for gateway in &mut self.bench.gateways {
            gateway.enter().release(&entry_of(transport, internal, port, &terms).unwrap(), how);
        }
        self.model(transport).release(port, how);
        self.bench.count(&format!("{how:?}"));
        self.advance(self.bench.now);
    }

    fn timers(&self) -> impl Iterator<Item = Timer> {
        self.models.values().flat_map(Nat::timers)
    }

    /// Goes to the first time from `now` on at which the documentation leaves no timer in doubt.
    fn advance(&mut self, mut now: Seconds) {
        while let Some(later) = self.timers().filter_map(|timer| timer.in_doubt_until(now)).max() {
            now = later;
        }
        if std::mem::replace(&mut self.bench.now, now) != now {
            self.bench.gateways.iter_mut().for_each(|gateway| gateway.set_time(now));
        }
        self.models.values_mut().for_each(|model| model.advance(now));
        if self.models.values().any(|model| model.awaits_sweep) {
            self.sweep();
        }
    }

    fn sweep(&mut self) {
        self.bench.note("sweep");
        self.bench.gateways.iter_mut().for_each(|gateway| gateway.enter().sweep());
        self.models.values_mut().for_each(|model| model.awaits_sweep = false);
    }
}

/// `None` for echo, which has no explicit mappings.
fn entry_of(transport: Transport, internal: SocketAddrV4, port: u16, terms: &Terms) -> Option<Entry<'_>> {
    let kind = match transport {
        Transport::Udp => Kind::Udp,
        Transport::Tcp => SYN,
        Transport::Echo => return None,
    };
    let Terms { enabled, hold_down, .. } = *terms;
    Some(Entry {
        filters: terms.filter.as_slice(),
        enabled,
        hold_down,
        ..entry(kind, internal, external(port))
    })
}
