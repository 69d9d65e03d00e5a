//! Requirements on ports and timers that take a moved clock, or many flows, to show.

use std::collections::BTreeSet;
use std::net::SocketAddrV4;

use super::packets::Kind::{EchoRequest, Udp};
use super::packets::*;
use super::rig::*;
use crate::config::Filtering;
use crate::datapath::programs::Hook;

const MAPPED: SocketAddrV4 = external(HOST.port());

#[test]
fn a_port_that_cannot_be_kept_follows_no_pattern() {
    let choices = || {
        let rig = Rig::new(&config());
        let port_of = |host, port| rig.send(Udp, lan(host, 5000 + port), PEER).translated().from.port();
        (1..=64).for_each(|port| assert_eq!(port_of(11, port), 5000 + port));
        Vec::from_iter((1..=64).map(|port| port_of(10, port)))
    };
    let (first, second) = (choices(), choices());
    let steps: BTreeSet<u16> = first.windows(2).map(|pair| pair[1].wrapping_sub(pair[0])).collect();
    let eighths: BTreeSet<u16> = first.iter().map(|port| port >> 13).collect();
    let repeated = first.iter().zip(&second).filter(|(a, b)| a == b).count();
    assert!(steps.len() > 56 && eighths.len() > 5 && repeated < 4, "{first:?} {second:?}");
}

#[test]
fn mappings_and_filters_are_apart_for_each_protocol() {
    let mut config = config();
    config.nat.filtering = Filtering::EndpointIndependent;
    let rig = Rig::new(&config);
    rig.send(Udp, HOST, PEER).translated();
    assert_eq!(rig.receive(SYN, PEER, MAPPED), Fate::Untouched);
    assert_eq!(rig.connect(lan(11, HOST.port()), PEER), MAPPED);
    assert_eq!(rig.receive(Udp, PEER, MAPPED).translated().to, HOST);
}

#[test]
fn tcp_is_mapped_and_filtered_like_udp() {
    for (filtering, admitted) in [
        (Filtering::EndpointIndependent, [true, true]),
        (Filtering::AddressDependent, [true, false]),
        (Filtering::AddressAndPortDependent, [false, false]),
    ] {
        let mut config = config();
        config.nat.filtering = filtering;
        let rig = Rig::new(&config);
        rig.connect(lan(11, HOST.port()), PEER);
        let mapped = rig.connect(HOST, PEER);
        assert!(mapped != MAPPED && mapped == rig.connect(HOST, remote(8, 80)));
        let fates = [remote(7, 1), remote(9, 443)].map(|peer| rig.receive(SYN, peer, mapped));
        assert_eq!(fates.map(|fate| fate != dropped("filtered")), admitted, "{filtering:?}");
    }
}

#[test]
fn a_new_connection_does_not_inherit_half_a_close() {
    on_every_path(&config(), |rig| {
        rig.connect(HOST, PEER);
        rig.receive(FIN, PEER, MAPPED).translated();
        // The host restarts, and comes by the same port.
        rig.connect(HOST, PEER);
        rig.send(FIN, HOST, PEER).translated();
        rig.wait(7400);
        assert_eq!(rig.receive(ACK, PEER, MAPPED).translated().to, HOST);
    });
}

#[test]
fn a_full_table_does_not_let_the_gateway_send_from_a_hosts_port() {
    let mut config = config();
    config.nat.max_sessions = 1;
    let rig = Rig::new(&config);
    rig.confirm(HOST, PEER);
    assert_ne!(rig.send(Udp, MAPPED, PEER).translated().from, MAPPED);
    assert_eq!(rig.send(Udp, external(53), PEER), Fate::Untouched);
}

#[test]
fn a_host_that_takes_all_it_can_leaves_room_for_another() {
    let rig = Rig::new(&config());
    for kind in [SYN, Udp, EchoRequest] {
        for port in 1024..=u16::MAX {
            rig.run(Hook::WanEgress, &kind.between(lan(10, port), PEER).frame(), 0);
        }
    }
    assert_eq!(rig.datapath.report().unwrap().drops, [].into());
    assert!((130_000..=u64::from(config().nat.max_sessions / 2)).contains(&rig.sessions()));
    for kind in [SYN, Udp, EchoRequest] {
        rig.send(kind, lan(11, u16::MAX), PEER).translated();
    }
}
