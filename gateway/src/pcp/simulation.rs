//! The client against the server and its table, on simulated time, over a link that loses, delays and
//! repeats datagrams.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::client::{Answer, Client, Key, Urgency, Want};
use super::server::{Notifier, testing};
use crate::config::Config;
use crate::net::{Nonce, Port, Protocol};
use crate::table::testing::{Bench, EXTERNAL, GATEWAY};
use crate::wire::pcp::{Lifetime, Map, PcpOption, PortSet, SERVER_PORT};

const SERVER: SocketAddr = SocketAddr::new(GATEWAY, SERVER_PORT);
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 168, 1, 10));
const THIRD_PARTY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 168, 1, 11));
const SEEDS: u64 = 20;
const MINUTE: Duration = Duration::from_secs(60);

/// A mapping of each kind.
fn wants(nonce: u8, lifetime: u32) -> Vec<Want> {
    let want = |port, remote: Option<&str>, options: &[PcpOption]| {
        // Each asks for the same port, so that most get one that only the server's answer tells.
        let external = SocketAddr::from(([0; 4], if remote.is_some() { 0 } else { 9000 }));
        let map =
            Map { nonce: Nonce([nonce; 12]), protocol: Protocol::UDP, internal_port: Port(port), external };
        let remote = remote.map(|remote| remote.parse().unwrap());
        Want {
            map,
            remote,
            options: options.into(),
            lifetime: Lifetime(lifetime),
            pinned: false,
            sender: None,
        }
    };
    let set = PortSet { size: NonZeroU16::new(4).unwrap(), first_internal_port: Port(5000), parity: true };
    vec![
        want(4000, None, &[]),
        want(4000, None, &[PcpOption::ThirdParty(THIRD_PARTY)]),
        want(5000, None, &[PcpOption::PortSet(set)]),
        want(6000, Some("198.51.100.7:53"), &[]),
        want(6001, Some("198.51.100.8:53"), &[]),
    ]
}

#[derive(Clone, Copy)]
enum Toward {
    Server,
    Client,
}

struct World {
    seed: u64,
    rng: SmallRng,
    loss: f64,
    /// By time of arrival.
    link: BTreeMap<(Instant, u64), (Toward, SocketAddr, Vec<u8>)>,
    bench: Bench,
    notifier: Notifier,
    client: Client,
    client_port: u16,
    wanted: Vec<Want>,
    /// The client's last word on each mapping.
    heard: BTreeMap<Key, Answer>,
    requests: usize,
}

impl World {
    fn new(seed: u64, loss: f64, wanted: Vec<Want>) -> Self {
        let mut config = Config::new("wan", &["lan"]);
        config.pcp.third_party = vec![CLIENT.into()];
        let mut world = Self {
            seed,
            rng: SmallRng::seed_from_u64(seed),
            loss,
            link: BTreeMap::new(),
            bench: Bench::with(config, EXTERNAL, Instant::now()),
            notifier: Notifier::default(),
            client: Client::new(CLIENT, SERVER, seed),
            client_port: 40_000,
            wanted: Vec::new(),
            heard: BTreeMap::new(),
            requests: 0,
        };
        world.restart_client(wanted);
        world
    }

    fn restart_client(&mut self, wanted: Vec<Want>) {
        self.client = Client::new(CLIENT, SERVER, self.rng.random());
        self.client_port += 1;
        self.heard.clear();
        wanted.iter().for_each(|want| self.client.request(want.clone(), Urgency::Awaited, self.bench.now));
        self.wanted = wanted;
    }

    fn restart_server(&mut self) {
        self.notifier = Notifier::default();
        self.bench.restart();
    }

    fn wipe_server(&mut self) {
        let external = self.bench.table.view().external_address().unwrap();
        self.notifier = Notifier::default();
        self.bench = Bench::with(self.bench.config.clone(), external, self.bench.now);
    }

    fn renumber(&mut self) {
        let external = IpAddr::from([203, 0, 113, self.rng.random_range(2..200)]);
        self.bench.table.set_addresses(Some(external), vec![external, GATEWAY]);
        self.bench.settle();
    }

    /// `client` is the datagram's source or destination, whichever the server is not.
    fn send(&mut self, toward: Toward, client: SocketAddr, datagram: &[u8]) {
        for _ in 0..if self.rng.random_bool(0.2) { 2 } else { 1 } {
            if !self.rng.random_bool(self.loss) {
                let arrival = self.bench.now + Duration::from_millis(self.rng.random_range(1..1500));
                self.link.insert((arrival, self.rng.random()), (toward, client, datagram.into()));
            }
        }
    }

    /// Runs for `duration`, and calls `check` after every step.
    fn run_checking(&mut self, duration: Duration, check: impl Fn(&Self)) {
        let end = self.bench.now + duration;
        while self.bench.now < end {
            self.step();
            let arrival = self.link.first_key_value().map(|(&(at, _), _)| at);
            let timers =
                [self.client.poll_timeout(), self.notifier.poll_timeout(), self.bench.table.next_deadline()];
            let next = timers.into_iter().flatten().chain(arrival).fold(end, Instant::min);
            self.bench.advance(next.saturating_duration_since(self.bench.now));
            check(self);
        }
    }

    fn run(&mut self, duration: Duration) {
        self.run_checking(duration, |_| {});
    }

    fn step(&mut self) {
        let (now, own) = (self.bench.now, SocketAddr::new(CLIENT, self.client_port));
        while let Some(due) = self.link.first_entry().filter(|entry| entry.key().0 <= now) {
            match due.remove() {
                (Toward::Server, source, datagram) => {
                    for reply in testing::exchange(&mut self.bench, source, &datagram) {
                        self.send(Toward::Client, source, &reply.datagram);
                    }
                }
                (Toward::Client, to, datagram) if to == own || to.ip().is_multicast() => {
                    self.heard.extend(self.client.receive(SERVER, &datagram, now).ok().flatten());
                }
                (Toward::Client, ..) => {}
            }
        }
        while let Some(datagram) = self.client.poll_transmit(now) {
            self.requests += 1;
            self.send(Toward::Server, own, &datagram);
        }
        while let Some(change) = self.bench.table.poll_change() {
            self.notifier.note(change, &self.bench.table, now);
        }
        for notice in self.notifier.poll(&testing::server(&self.bench)) {
            if notice.source == GATEWAY {
                self.send(Toward::Client, notice.destination, &notice.datagram);
            }
        }
    }

    /// Where the server has each wanted mapping.
    fn served(&self) -> Vec<Option<SocketAddr>> {
        let find = |want: &Want| {
            let internal =
                SocketAddr::new(want.key().third_party.unwrap_or(CLIENT), want.map.internal_port.0);
            self.bench.table.iter().find(|it| it.internal == internal.into() && it.remote() == want.remote)
        };
        self.wanted.iter().map(|want| find(want).map(|mapping| mapping.public())).collect()
    }

    /// Every wanted mapping exists, and is where the client believes it to be.
    #[track_caller]
    fn assert_agreed(&self) {
        for (want, served) in self.wanted.iter().zip(self.served()) {
            let heard = self.heard.get(&want.key());
            let agreed = matches!(heard, Some(&Answer::Granted { external, .. }) if Some(external) == served);
            assert!(agreed, "seed {}: {:?} is at {served:?}, but heard {heard:?}", self.seed, want.key());
        }
    }
}

/// For each seed, a client that holds its mappings.
fn settled(loss: f64, lifetime: u32) -> impl Iterator<Item = World> {
    (0..SEEDS).map(move |seed| {
        let mut world = World::new(seed, loss, wants(1, lifetime));
        world.run(30 * MINUTE);
        world.assert_agreed();
        world
    })
}

#[test]
fn mappings_never_lapse_or_move_over_a_bad_link() {
    for mut world in settled(0.15, 600) {
        let before = world.served();
        for _ in 0..6 {
            world
                .run_checking(60 * MINUTE, |world| assert_eq!(world.served(), before, "seed {}", world.seed));
            world.restart_server();
        }
        world.assert_agreed();
        // Each mapping needs 78 renewals in that time, of which three in ten go unanswered.
        assert!(world.requests < 200 * before.len(), "seed {}: {} requests", world.seed, world.requests);
    }
}

#[test]
fn an_announcement_brings_mappings_back_to_their_ports_within_seconds() {
    for mut world in settled(0.0, 86_400) {
        let before = world.served();
        world.wipe_server();
        world.run(Duration::from_secs(10));
        assert_eq!(world.served(), before, "seed {}", world.seed);
    }
}

#[test]
fn one_renewal_reveals_lost_state_when_every_announcement_is_lost() {
    for mut world in settled(0.0, 86_400) {
        world.wanted[0].lifetime = Lifetime(600);
        world.client.request(world.wanted[0].clone(), Urgency::Awaited, world.bench.now);
        world.run(Duration::from_secs(10));
        world.wipe_server();
        world.loss = 1.0;
        world.run(3 * MINUTE);
        assert_eq!(world.bench.table.iter().len(), 0);
        world.loss = 0.0;
        world.run(4 * MINUTE);
        world.assert_agreed();
    }
}

#[test]
fn the_client_follows_a_new_external_address() {
    for mut world in settled(0.0, 86_400) {
        world.renumber();
        world.run(MINUTE);
        world.assert_agreed();
        assert!(world.served().iter().flatten().all(|external| external.ip() != EXTERNAL));
    }
}

#[test]
fn a_restarted_client_needs_its_nonce_or_else_patience() {
    for mut world in settled(0.0, 600) {
        let before = world.served();
        world.restart_client(wants(1, 600));
        world.run(Duration::from_secs(5));
        world.assert_agreed();
        assert_eq!(world.served(), before);

        world.restart_client(wants(2, 600));
        world.run(Duration::from_secs(5));
        assert!(world.heard.values().all(|answer| matches!(answer, Answer::Refused { .. })));
        assert_eq!(world.heard.len(), before.len());
        world.run(31 * MINUTE);
        world.assert_agreed();
    }
}

#[test]
fn deletions_get_through_a_bad_link() {
    for mut world in settled(0.15, 86_400) {
        let maps: Vec<Want> = world.wanted.extract_if(.., |want| want.remote.is_none()).collect();
        for want in &maps {
            world.client.request(want.clone().deletion(), Urgency::Awaited, world.bench.now);
        }
        world.run(30 * MINUTE);
        assert!(maps.iter().all(|want| world.heard[&want.key()] == Answer::Deleted), "seed {}", world.seed);
        assert_eq!(world.bench.table.iter().len(), world.wanted.len(), "seed {}", world.seed);
        world.assert_agreed();
    }
}

#[test]
fn both_sides_agree_again_after_any_run_of_mishaps() {
    for seed in 0..5 * SEEDS {
        let mut world = World::new(seed, 0.3, wants(1, 600));
        for _ in 0..12 {
            let pause = Duration::from_millis(1 << world.rng.random_range(6..20));
            world.run(pause);
            match world.rng.random_range(0..5) {
                0 => world.restart_server(),
                1 => world.wipe_server(),
                2 => world.renumber(),
                3 => world.loss = [0.0, 0.3, 1.0][world.rng.random_range(0..3)],
                _ => {
                    let nonce = world.rng.random_range(1..3);
                    world.restart_client(wants(nonce, 600));
                }
            }
        }
        world.loss = 0.0;
        world.run(60 * MINUTE);
        world.assert_agreed();
        assert_eq!(world.bench.table.iter().len(), world.wanted.len(), "seed {seed}");
    }
}
