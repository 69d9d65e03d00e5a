//! Sends seeded sequences of new flows through a gateway that is short of ports and of room, and through a plain model.
//!
//! The gateway may choose among ports, and among sessions of about the same age. So the model is told each choice, checks
//! that its rules allow it, and then follows it.

mod rules;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddrV4;
use std::num::NonZeroU32;
use std::time::Duration;

use gateway_common::session::FlowKey;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{self, RngSeed, TestRunner, contextualize_config};

use self::rules::{Limits, PORTS, Pair, Scarce, Stage};
use super::gateway::Gateway;
use super::timer::Seconds;
use crate::config::{Config, Filtering, PortSharing};
use crate::datapath::PacketPath;
use crate::datapath::sys::Scan;
use crate::datapath::tests::explicit::entry;
use crate::datapath::tests::packets::{ACK, Kind, RST, SYN, SYN_ACK};
use crate::datapath::tests::rig::PATHS;
use crate::datapath::tests::rig::{self, Fate, Rig, external, lan, remote};
use crate::table::Release;

const HOSTS: [u8; 3] = [10, 11, 12];
const SERVICE: u16 = 80;
/// Longer than any case, so that nothing expires.
const TIMEOUT: Seconds = 900;

#[derive(Clone, Debug)]
enum Action {
    /// A host's socket begins a flow, and takes it as far as this stage.
    Open {
        host: u8,
        port: u16,
        server: u8,
        stage: Stage,
    },
    Visit {
        host: u8,
        port: u16,
        stage: Stage,
    },
    /// A flow goes on to its next stage.
    Advance(Index),
    Wait,
}

#[derive(Clone, Debug)]
struct Case {
    is_tcp: bool,
    path: PacketPath,
    limits: Limits,
    actions: Vec<Action>,
}

fn case() -> impl Strategy<Value = Case> {
    let stage =
        || select(&[Stage::Opened, Stage::Answered, Stage::Confirmed, Stage::Confirmed, Stage::Closed]);
    // The first host is the busy one.
    let host = || select(&[10, 10, 10, 10, 10, 11, 11, 12]);
    let action = prop_oneof![
        24 => (host(), 5000..5050_u16, 7..10_u8, stage())
            .prop_map(|(host, port, server, stage)| Action::Open { host, port, server, stage }),
        8 => (host(), 1..200_u16, stage()).prop_map(|(host, port, stage)| Action::Visit { host, port, stage }),
        5 => any::<Index>().prop_map(Action::Advance),
        1 => Just(Action::Wait),
    ];
    let sizes = (select(&[24, 64, 256]), select(&[12, 48, 256]), select(&[4, 16, 256]), select(&[8, 30, 30]));
    let limits = (sizes, select(&[(true, false), (true, false), (true, true), (false, false)])).prop_map(
        |((sessions, own, visitors, ports), (shares, traces))| Limits {
            sessions,
            own,
            visitors,
            ports,
            shares,
            traces,
        },
    );
    ((any::<bool>(), proptest::sample::select(&PATHS[..])), limits, vec(action, 1..220))
        .prop_map(|((is_tcp, path), limits, actions)| Case { is_tcp, path, limits, actions })
}

fn config(limits: &Limits) -> Config {
    let mut config = rig::config();
    (config.wan.ports, config.carrier.log_megabytes) = (PORTS, Some(limits.traces.into()));
    let (nat, quota) = (&mut config.nat, |most: usize| NonZeroU32::new(most as u32));
    [nat.udp_timeout, nat.tcp_timeout, nat.tcp_transitory_timeout] = [Duration::from_secs(TIMEOUT); 3];
    (nat.max_sessions, nat.filtering) = (limits.sessions as u32, Filtering::AddressAndPortDependent);
    [nat.sessions_per_subscriber, nat.visitors_per_subscriber, nat.ports_per_subscriber] =
        [limits.own, limits.visitors, limits.ports].map(quota);
    nat.port_sharing = if limits.shares { PortSharing::WhenShort } else { PortSharing::Never };
    config
}

#[test]
fn sharing_quotas_and_giving_way_follow_a_plain_model() {
    let options = test_runner::Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(7857),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Default::default()
    };
    let roomy = Limits { sessions: 256, own: 256, visitors: 256, ports: 30, shares: true, traces: false };
    let state = RefCell::new((Gateway::new(&config(&roomy), PacketPath::Xdp), 0, BTreeMap::new()));
    let result = TestRunner::new(contextualize_config(options)).run(&case(), |case| {
        let (gateway, now, tally) = &mut *state.borrow_mut();
        play(gateway, now, &case).into_iter().for_each(|event| *tally.entry(event).or_insert(0) += 1);
        Ok(())
    });
    result.unwrap_or_else(|error| panic!("{error}"));
    let tally = state.into_inner().2;
    eprintln!("{tally:#?}");
    for event in rules::EVENTS {
        assert!(tally.get(event).is_some_and(|&count| count >= 5), "too few cases reach `{event}`");
    }
}

/// Returns what has happened, by the names in [`rules::EVENTS`].
fn play(gateway: &mut Gateway, now: &mut Seconds, case: &Case) -> Vec<&'static str> {
    *now += 2 * TIMEOUT;
    gateway.configure(&config(&case.limits), *now);
    let (rig, mut model) = (gateway.enter(), Scarce::new(case.limits));
    rig.path = case.path;
    for (host, port) in HOSTS.into_iter().zip(PORTS) {
        let forward = |kind| entry(kind, lan(host, SERVICE), external(port));
        [SYN, Kind::Udp].into_iter().for_each(|kind| _ = rig.release(&forward(kind), Release::Cut));
    }
    rig.datapath.finish_cuts();
    rig.sweep();
    assert_eq!(rig.sessions(), 0);
    for (host, port) in HOSTS.into_iter().zip(PORTS) {
        assert!(rig.claim(&entry(
            if case.is_tcp { SYN } else { Kind::Udp },
            lan(host, SERVICE),
            external(port)
        )));
        model.forward(lan(host, SERVICE), port);
    }
    let mut trial = Trial { rig, model, is_tcp: case.is_tcp };
    for action in &case.actions {
        match *action {
            Action::Open { host, port, server, stage } => {
                trial.open((lan(host, port), remote(server, 443)), stage)
            }
            Action::Visit { host, port, stage } => trial.open((lan(host, SERVICE), remote(20, port)), stage),
            Action::Advance(which) if !trial.model.pairs().is_empty() => {
                trial.advance(*which.get(&Vec::from_iter(trial.model.pairs())));
            }
            Action::Advance(_) => {}
            Action::Wait => {
                *now += 6;
                trial.rig.stop_clock_at(Duration::from_secs(*now));
                trial.model.wait();
            }
        }
    }
    trial.model.pairs().into_iter().for_each(|pair| trial.advance(pair));
    trial.rig.assert_counts_are_right();
    trial.model.events
}

struct Trial<'a> {
    rig: &'a mut Rig,
    model: Scarce,
    is_tcp: bool,
}

impl Trial<'_> {
    fn open(&mut self, pair: Pair, stage: Stage) {
        if self.model.pairs().contains(&pair) {
            return;
        }
        let visited = (pair.0.port() == SERVICE).then(|| self.model.port_of_endpoint(pair.0)).flatten();
        let kind = if self.is_tcp { SYN } else { Kind::Udp };
        let fate = match visited {
            Some(port) => self.rig.receive(kind, pair.1, external(port)),
            None => self.rig.send(kind, pair.0, pair.1),
        };
        let outcome = match fate {
            Fate::Dropped(reason) => Err(reason),
            fate => Ok(visited.unwrap_or(fate.translated().from.port())),
        };
        let gone = &self.model.pairs() - &self.pairs();
        self.model.open(pair, visited.is_some(), outcome, gone);
        assert_eq!(self.pairs(), self.model.pairs());
        let stage = if self.is_tcp { stage } else { stage.min(Stage::Confirmed) };
        while self.model.session(pair).is_some_and(|session| session.stage < stage) {
            self.advance(pair);
        }
    }

    /// Sends the flow's next packet, which must be translated as its first was.
    fn advance(&mut self, pair: Pair) {
        let session = self.model.session(pair).unwrap();
        let (kind, by_opener, stage) = match session.stage {
            Stage::Opened => (SYN_ACK, false, Stage::Answered),
            Stage::Answered => (ACK, true, Stage::Confirmed),
            Stage::Confirmed if !self.is_tcp => (ACK, false, Stage::Confirmed),
            Stage::Confirmed | Stage::Closed => (RST, session.is_visitor, Stage::Closed),
        };
        let kind = if self.is_tcp { kind } else { Kind::Udp };
        if by_opener == session.is_visitor {
            assert_eq!(self.rig.receive(kind, pair.1, external(session.port)).translated().to, pair.0);
        } else {
            assert_eq!(self.rig.send(kind, pair.0, pair.1).translated().from, external(session.port));
        }
        self.model.advance(pair, stage);
    }

    /// The sessions that the kernel has.
    fn pairs(&self) -> BTreeSet<Pair> {
        let mut pairs = BTreeSet::new();
        let note = |key: FlowKey, _| {
            let remote = SocketAddrV4::new(key.remote_address.into(), key.remote_port.number());
            pairs.extend(key.is_outbound().then(|| (key.near.into(), remote)));
        };
        self.rig.datapath.maps.flows.for_each(note).unwrap();
        pairs
    }
}
