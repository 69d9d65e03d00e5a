//! What the [model](super::model) of a gateway under pressure leaves out: cuts, timeouts, and the gateway's own flows.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use super::explicit::entry;
use super::packets::Kind::{EchoRequest, Udp};
use super::packets::*;
use super::rig::*;
use crate::config::Config;
use crate::table::{Entry, Kernel, Release};

fn with_quota(sessions: u32) -> Config {
    let mut config = config();
    config.nat.sessions_per_subscriber = NonZeroU32::new(sessions);
    (config.nat.max_sessions, config.wan.ports) = (256, 3000..=3015);
    config
}

impl Rig {
    /// What `portgate forget` asks of the kernel.
    fn forget(&mut self, host: u8) {
        let host = IpAddr::V4(*lan(host, 0).ip()).into();
        for (protocol, internal, target) in self.datapath.implicit(host).unwrap() {
            self.release(&Entry { protocol, internal, target, ..entry(SYN, HOST, PEER) }, Release::Cut);
        }
        self.datapath.cut_solicited(host).unwrap();
        self.datapath.finish_cuts();
    }
}

#[test]
fn a_forgotten_host_has_its_whole_quota_at_once_and_sharers_of_its_ports_go_on() {
    on_every_path(&with_quota(30), |rig| {
        let fill = |rig: &Rig, first: u16| {
            (0..29).for_each(|number| _ = rig.connect(lan(10, first + number), remote(7, first + number)));
            rig.send(EchoRequest, lan(10, first), remote(7, 0)).translated();
        };
        fill(rig, 5000);
        let others = Vec::from_iter((0..20).map(|number| (lan(11, 6000 + number), remote(8, 1 + number))));
        let ports = Vec::from_iter(others.iter().map(|&(host, peer)| rig.connect(host, peer)));
        rig.connect(lan(10, 5100), remote(9, 1));
        assert_eq!(rig.send(SYN, lan(10, 5101), PEER), dropped("session_quota"));
        rig.forget(10);
        rig.assert_counts_are_right();
        for number in 0..29 {
            assert_eq!(
                rig.send(ACK, lan(10, 5000 + number), remote(7, 5000 + number)),
                dropped("no_session")
            );
        }
        fill(rig, 7000);
        for (&(host, peer), &external) in others.iter().zip(&ports) {
            assert_eq!(rig.receive(ACK, peer, external).translated().to, host);
        }
        rig.assert_counts_are_right();
    });
}

#[test]
fn a_deleted_mappings_visitors_give_their_budget_back_at_once() {
    let mut rig = Rig::new(&with_quota(7));
    let forward = entry(SYN, lan(10, 80), external(80));
    for round in 0..3 {
        assert!(rig.claim(&forward));
        (0..7).for_each(|port| _ = rig.accept(remote(7 + round, 1000 + port), external(80)));
        assert_eq!(rig.receive(SYN, PEER, external(80)), dropped("visitor_quota"));
        rig.connect(lan(10, 5000 + u16::from(round)), PEER);
        rig.release(&forward, Release::Cut);
        rig.datapath.finish_cuts();
        assert_eq!(rig.datapath.report().unwrap().visitors, 0);
    }
    rig.assert_counts_are_right();
}

#[test]
fn confirmed_visitors_of_one_port_leave_room_at_the_hosts_others() {
    let mut rig = Rig::new(&with_quota(32));
    for port in [80, 22] {
        assert!(rig.claim(&entry(SYN, lan(10, port), external(port))));
    }
    (0..28).for_each(|port| _ = rig.accept(remote(7, 1000 + port), external(80)));
    assert_eq!(rig.receive(SYN, PEER, external(80)), dropped("visitor_quota"));
    assert_eq!(rig.accept(PEER, external(22)), lan(10, 22));
}

#[test]
fn the_gateways_own_flows_pass_when_confirmed_ones_have_every_port_and_all_room() {
    let mut config = with_quota(u32::MAX);
    (config.nat.max_sessions, config.nat.ports_per_subscriber) = (16, Some(NonZeroU32::MAX));
    let rig = Rig::new(&config);
    let mut hosts = (10..26).map(|host| (lan(host, 5000), rig.connect(lan(host, 5000), PEER)));
    let (host, taken) = hosts.next_back().unwrap();
    hosts.for_each(drop);
    assert_eq!(rig.send(SYN, lan(10, 5001), remote(8, 443)), dropped("sessions_full"));
    assert_eq!(rig.send(SYN, external(50_000), PEER), Fate::Untouched);
    // Even a socket on a port that a host has gets its answers.
    let moved = rig.send(SYN, taken, PEER).translated().from;
    assert_eq!(rig.receive(SYN_ACK, PEER, moved).translated().to, taken);
    assert_eq!(rig.receive(ACK, PEER, taken).translated().to, host);
}

#[test]
fn an_answered_query_frees_its_port_after_the_dns_timeout() {
    on_every_path(&config(), |rig| {
        let [answered, unanswered, other] = [(5000, 53), (5001, 53), (5002, 54)].map(|(port, service)| {
            (remote(7, service), rig.send(Udp, lan(10, port), remote(7, service)).translated().from)
        });
        for (server, external) in [answered, other] {
            rig.receive(Udp, server, external).translated();
        }
        rig.wait(18);
        rig.sweep();
        assert_eq!(rig.sessions(), 3);
        rig.wait(5);
        assert_eq!(rig.send(Udp, lan(11, 5000), PEER).translated().from, answered.1);
        for (server, external) in [unanswered, other] {
            assert_eq!(*rig.receive(Udp, server, external).translated().to.ip(), *HOST.ip());
        }
    });
}

#[test]
fn opening_and_closing_connections_have_timeouts_of_their_own() {
    let mut config = config();
    [config.nat.tcp_opening_timeout, config.nat.tcp_closing_timeout] =
        [60, 10].map(|it| Some(Duration::from_secs(it)));
    let mut rig = Rig::new(&config);
    rig.send(SYN, lan(10, 5000), PEER).translated();
    let closed = rig.connect(lan(10, 5001), PEER);
    rig.receive(RST, PEER, closed).translated();
    for (seconds, left) in [(8, 2), (5, 1), (45, 1), (8, 0)] {
        rig.wait(seconds);
        rig.sweep();
        assert_eq!(rig.sessions(), left);
    }
}

#[test]
fn a_flood_is_reported_by_its_port_until_it_has_been_quiet_for_a_minute() {
    let mut rig = Rig::new(&with_quota(32));
    assert!(rig.claim(&entry(SYN, lan(10, 8080), external(80))));
    (0..28).for_each(|port| drop(rig.receive(SYN, remote(7, 1000 + port), external(80)).translated()));
    assert_eq!(rig.datapath.report().unwrap().floods, []);
    (0..100).for_each(|port| drop(rig.receive(SYN, remote(8, 1000 + port), external(80)).translated()));
    rig.wait(50);
    rig.datapath.attend();
    let floods =
        Vec::from_iter(rig.datapath.report().unwrap().floods.iter().map(|it| (it.target(), it.flows)));
    assert_eq!(floods, [("tcp 203.0.113.1:80 (to 192.168.1.10:8080)".into(), 100)]);
    rig.wait(11);
    rig.datapath.attend();
    assert_eq!(rig.datapath.report().unwrap().floods, []);
}

#[test]
fn peer_keeps_a_session_on_a_shared_port_from_giving_way_and_past_its_ports_owner() {
    let mut rig = Rig::new(&with_quota(20));
    (0..19)
        .for_each(|number| drop(rig.send(Udp, lan(10, 5000 + number), remote(8, 1 + number)).translated()));
    let shared = rig.send(Udp, HOST, PEER).translated().from;
    assert_eq!(rig.datapath.report().unwrap().sessions_on_shared_ports, 6);
    let deadline = Some(Instant::now() + Duration::from_hours(1));
    assert!(rig.claim(&Entry { remote: Some(PEER.into()), deadline, ..entry(Udp, HOST, shared) }));
    (0..40)
        .for_each(|number| drop(rig.send(Udp, lan(10, 6000 + number), remote(9, 1 + number)).translated()));
    rig.wait(3000);
    rig.sweep();
    assert_eq!((rig.sessions(), rig.receive(Udp, PEER, shared).translated().to), (1, HOST));
    rig.assert_counts_are_right();
}

#[test]
fn a_client_gets_a_busy_hosts_port_by_its_number_unless_a_confirmed_flow_has_it() {
    let mut rig = Rig::new(&with_quota(200));
    let confirmed = rig.confirm(lan(10, 4000), PEER);
    let quiet = rig.send(Udp, lan(11, 4000), PEER).translated().from;
    let flows = Vec::from_iter((0..160).map(|number| (lan(10, 5000 + number), remote(8, 1 + number))));
    let ports = Vec::from_iter(flows.iter().map(|&(host, peer)| rig.send(Udp, host, peer).translated().from));
    for port in (3000..3016).map(external) {
        let (host, is_kept) = (lan(12, port.port()), port == confirmed || port == quiet);
        assert_eq!(rig.claim(&entry(Udp, host, port)), !is_kept, "{port}");
        if !is_kept {
            assert_eq!(rig.receive(Udp, remote(9, 1), port).translated().to, host);
            assert_eq!(rig.send(Udp, host, remote(9, 2)).translated().from, port);
        }
    }
    rig.datapath.finish_cuts();
    rig.assert_counts_are_right();
    // The first flows had the ports whole, and have given way. Those that shared them go on.
    for (&(host, peer), &port) in flows.iter().zip(&ports).skip(14) {
        assert_eq!(rig.receive(Udp, peer, port).translated().to, host);
    }
}

#[test]
fn a_table_that_was_made_smaller_sheds_its_excess_as_new_flows_come() {
    let mut config = with_quota(u32::MAX);
    let mut rig = Rig::new(&config);
    let open = |rig: &Rig, host| {
        (1..=200).for_each(|port| drop(rig.send(Udp, HOST, remote(host, port)).translated()))
    };
    open(&rig, 7);
    config.nat.max_sessions = 50;
    rig.reopen(&config).unwrap();
    open(&rig, 8);
    assert_eq!(rig.sessions(), 50);
}

#[test]
fn a_full_table_is_said_to_drop_flows_only_until_a_session_gives_way_again() {
    let mut config = with_quota(u32::MAX);
    config.nat.max_sessions = 1;
    let mut rig = Rig::new(&config);
    let is_dropping = |rig: &Rig| rig.datapath.report().unwrap().nothing_gives_way;
    rig.connect(HOST, PEER);
    assert_eq!((is_dropping(&rig), rig.send(Udp, HOST, PEER)), (false, dropped("sessions_full")));
    rig.datapath.attend();
    assert!(is_dropping(&rig));
    rig.send(RST, HOST, PEER).translated();
    rig.send(Udp, HOST, PEER).translated();
    assert!(!is_dropping(&rig));
}
