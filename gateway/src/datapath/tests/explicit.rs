//! The contract of [`Kernel`], as packets see it.

use std::net::{SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::packets::Kind::Udp;
use super::packets::*;
use super::rig::*;
use crate::config::Filtering;
use crate::net::{Filter, Port, Protocol};
use crate::table::{Entry, Kernel, KernelError, Release, Target};

const PORT: SocketAddrV4 = external(8080);
const OTHER_HOST: SocketAddrV4 = lan(11, 8080);

pub fn entry(kind: Kind, internal: SocketAddrV4, external: SocketAddrV4) -> Entry<'static> {
    Entry {
        public: None,
        remote: None,
        protocol: kind.protocol(),
        internal: SocketAddr::V4(internal).into(),
        target: Target::nat(external),
        deadline: None,
        filters: &[],
        enabled: true,
        hold_down: false,
        range: None,
        rank: crate::table::Rank::Client,
    }
}

impl Rig {
    /// Whether the port could be had.
    pub fn claim(&mut self, entry: &Entry<'_>) -> bool {
        match self.datapath.claim(entry, Instant::now()) {
            Err(KernelError::Taken) => false,
            result => result.map(|()| true).unwrap(),
        }
    }

    pub fn update(&mut self, entry: &Entry<'_>) {
        self.datapath.update(entry, Instant::now()).unwrap();
    }

    pub fn release(&mut self, entry: &Entry<'_>, how: Release) -> Duration {
        self.datapath.release(entry, how, Instant::now()).unwrap()
    }

    fn external_of(&self, internal: SocketAddrV4) -> Option<SocketAddr> {
        self.datapath.external_of(Protocol::UDP, SocketAddr::V4(internal).into(), *PORT.ip(), Instant::now())
    }
}

#[test]
fn an_explicit_mapping_applies_in_both_directions() {
    on_every_path(&config(), |rig| {
        assert_eq!(rig.receive(SYN, PEER, PORT), Fate::Untouched);
        let (tcp, udp) = (entry(SYN, HOST, PORT), entry(Udp, HOST, PORT));
        assert!(rig.claim(&tcp) && rig.claim(&udp));
        rig.wait(100_000);
        rig.sweep();
        assert_eq!(rig.accept(PEER, PORT), HOST);
        assert_eq!(rig.receive(ACK, PEER, PORT).is_fast(), rig.has_fast_path());
        assert_eq!(rig.send(Udp, HOST, PEER).translated().from, PORT);
        let mut held = rig.datapath.explicit().unwrap();
        held.sort();
        assert_eq!(held, [tcp, udp].map(|entry| (entry.protocol, entry.internal, entry.target)));
    });
}

#[test]
fn a_port_has_one_holder() {
    let mut rig = Rig::new(&config());
    rig.send(Udp, lan(11, 7000), PEER).translated();
    let _listener = rig.site.gateway.listen(external(7001)).unwrap();
    let on_wan = socket2::SockRef::from(&rig.site.gateway.udp(external(7002)).unwrap()).try_clone().unwrap();
    on_wan.bind_device(Some(b"wan")).unwrap();
    assert!(rig.claim(&entry(Udp, OTHER_HOST, PORT)));
    for (kind, port) in [(Udp, 7000), (SYN, 7001), (Udp, 7002), (Udp, PORT.port())] {
        assert!(!rig.claim(&entry(kind, HOST, external(port))), "{port}");
    }
    assert_eq!(rig.external_of(HOST), None);
    assert_ne!(rig.send(Udp, lan(10, PORT.port()), PEER).translated().from, PORT);
    rig.release(&entry(Udp, HOST, PORT), Release::Cut);
    assert_eq!(rig.receive(Udp, PEER, PORT).translated().to, OTHER_HOST, "only its holder releases a port");
    assert!(rig.claim(&entry(Udp, OTHER_HOST, PORT)), "a restarted daemon claims it again");
    rig.wait(330);
    assert!(rig.claim(&entry(Udp, HOST, external(7000))), "an expired mapping is not in the way");
}

#[test]
fn a_claim_adopts_an_implicit_mapping_or_supersedes_it() {
    on_every_path(&config(), |rig| {
        let implicit = rig.send(Udp, HOST, PEER).translated().from;
        assert_eq!(rig.external_of(HOST), Some(implicit.into()));
        assert!(rig.claim(&entry(Udp, HOST, PORT)));
        assert_eq!(rig.send(Udp, HOST, remote(8, 53)).translated().from, PORT);
        assert_eq!(rig.send(Udp, HOST, PEER).translated().from, implicit);
        assert_eq!(rig.receive(Udp, PEER, PORT), dropped("session_collision"));

        assert!(rig.claim(&entry(Udp, HOST, implicit)));
        assert_eq!(rig.external_of(HOST), Some(PORT.into()), "the first explicit mapping stays primary");
        assert_eq!(rig.send(Udp, HOST, PEER).is_fast(), rig.has_fast_path());
        assert_eq!(rig.receive(Udp, remote(9, 9), implicit).translated().to, HOST);
        assert_eq!(rig.send(Udp, HOST, remote(9, 9)).translated().from, implicit);
    });
}

#[test]
fn narrowing_or_disabling_stops_flows_under_way() {
    on_every_path(&config(), |rig| {
        let open = entry(Udp, HOST, PORT);
        rig.claim(&open);
        let peers = [remote(7, 1), remote(200, 53), remote(200, 54), remote(201, 53)];
        let admitted = |rig: &Rig| peers.map(|peer| rig.receive(Udp, peer, PORT) != dropped("filtered"));
        assert_eq!([admitted(rig), admitted(rig)], [[true; 4]; 2]);
        let filter = |prefix: &str, port| Filter { prefix: prefix.parse().unwrap(), port };
        let filters = [filter("198.51.100.0/25", None), filter("198.51.100.200/32", Some(Port(53)))];
        rig.update(&Entry { filters: &filters, ..open });
        assert_eq!(admitted(rig), [true, true, false, false]);
        assert_eq!(rig.send(Udp, HOST, peers[3]), dropped("filtered"));
        assert_eq!(rig.receive(Udp, remote(202, 53), PORT), dropped("filtered"));
        rig.update(&Entry { enabled: false, ..open });
        assert_eq!(admitted(rig), [false; 4]);
        rig.update(&open);
        assert_eq!(admitted(rig), [true; 4]);
    });
}

#[test]
fn a_drained_or_expired_mapping_keeps_only_flows_with_outbound_traffic() {
    let mut config = config();
    config.nat.filtering = Filtering::EndpointIndependent;
    on_every_path(&config, |rig| {
        for (port, released) in [(external(8080), true), (external(8081), false)] {
            let (host, silent) = (lan(10, port.port()), remote(8, 1));
            let deadline = Some(Instant::now() + Duration::from_secs(10));
            let mapping = Entry { deadline, ..entry(Udp, host, port) };
            rig.claim(&mapping);
            for peer in [PEER, silent, silent] {
                rig.receive(Udp, peer, port).translated();
            }
            rig.send(Udp, host, PEER).translated();
            if released {
                assert!((295..=320).contains(&rig.release(&mapping, Release::Drain).as_secs()));
            } else {
                rig.wait(11);
            }
            assert_eq!(rig.datapath.explicit().unwrap(), []);
            rig.receive(Udp, PEER, port).translated();
            assert_eq!(rig.receive(Udp, silent, port), dropped("filtered"));
            assert_eq!(rig.receive(Udp, remote(7, 444), port), dropped("filtered"));
            assert!(!rig.claim(&entry(Udp, OTHER_HOST, port)));
        }
    });
}

#[test]
fn a_cut_stops_every_flow_for_good() {
    on_every_path(&config(), |rig| {
        let (host, mapping) = (lan(10, 8080), entry(SYN, lan(10, 8080), PORT));
        rig.claim(&mapping);
        rig.accept(PEER, PORT);
        rig.send(ACK, host, PEER).translated();
        assert_eq!(rig.release(&mapping, Release::Cut), Duration::ZERO);
        assert_eq!(rig.receive(ACK, PEER, PORT), Fate::Untouched);
        assert_eq!(rig.send(ACK, host, PEER), dropped("no_session"));
        assert!(rig.claim(&entry(SYN, OTHER_HOST, PORT)));
        assert_eq!(rig.accept(PEER, PORT), OTHER_HOST);
        // A host retransmits for a quarter of an hour.
        for _ in 0..8 {
            rig.wait(120);
            rig.sweep();
            assert_eq!(rig.send(ACK, host, PEER), dropped("no_session"));
        }
        assert_eq!(rig.receive(ACK, PEER, PORT).translated().to, OTHER_HOST);
    });
}

#[test]
fn a_cut_outlasts_a_sweep_though_the_peer_was_silent() {
    on_every_path(&config(), |rig| {
        let (host, mapping) = (lan(10, 8080), entry(SYN, lan(10, 8080), PORT));
        rig.claim(&mapping);
        rig.send(ACK, host, PEER).translated();
        rig.wait(10);
        rig.release(&mapping, Release::Cut);
        rig.sweep();
        assert_eq!(rig.send(ACK, host, PEER), dropped("no_session"));
        rig.wait(300);
        rig.sweep();
        assert_eq!(rig.sessions(), 0);
    });
}

#[test]
fn a_port_is_held_down_for_its_host() {
    let mut rig = Rig::new(&config());
    let held = |internal| Entry { hold_down: true, ..entry(Udp, internal, PORT) };
    rig.claim(&held(HOST));
    rig.send(Udp, HOST, PEER).translated();
    rig.release(&held(HOST), Release::Drain);
    assert!(rig.claim(&held(lan(10, 1))), "the same host, for another port");
    assert_eq!(rig.receive(Udp, PEER, PORT).translated().to, lan(10, 1));

    rig.release(&held(lan(10, 1)), Release::Cut);
    rig.wait(290);
    rig.sweep();
    assert!(!rig.claim(&held(OTHER_HOST)));
    assert_ne!(rig.send(Udp, OTHER_HOST, PEER).translated().from, PORT);
    rig.wait(11);
    assert!(
        rig.claim(&Entry { deadline: Some(Instant::now() + Duration::from_secs(5)), ..held(OTHER_HOST) })
    );

    rig.wait(200);
    assert!(!rig.claim(&held(HOST)), "a deadline starts a hold-down too");
    rig.release(&entry(Udp, OTHER_HOST, PORT), Release::Drain);
    assert!(rig.claim(&held(HOST)));
}

#[test]
fn a_peer_follows_a_service_to_its_new_port() {
    on_every_path(&config(), |rig| {
        for port in [external(8080), external(8081)] {
            let mapping = entry(Udp, HOST, port);
            rig.claim(&mapping);
            for _ in 0..3 {
                assert_eq!(rig.receive(Udp, PEER, port).translated().to, HOST);
                assert_eq!(rig.send(Udp, HOST, PEER).translated().from, port);
            }
            rig.release(&mapping, Release::Drain);
            assert_eq!(rig.send(Udp, HOST, PEER).translated().from, port);
        }
    });
}
