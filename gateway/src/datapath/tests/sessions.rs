//! Implicit mappings and sessions: ports, filtering, timeouts and limits.

use std::collections::BTreeSet;
use std::num::NonZeroU32;

use gateway_common::resize::Resizable;

use super::packets::Kind::Udp;
use super::packets::*;
use super::rig::*;
use crate::config::{Filtering, PortSharing};
use crate::datapath::pins::Pins;
use crate::datapath::resize::contents;

const MAPPED: std::net::SocketAddrV4 = external(HOST.port());

#[test]
fn a_mapping_is_endpoint_independent_and_not_shared_while_there_is_room() {
    let rig = Rig::new(&config());
    let other = rig.send(Udp, lan(11, HOST.port()), PEER).translated().from;
    let first = rig.send(Udp, HOST, PEER).translated().from;
    assert_eq!(other, MAPPED);
    assert_ne!(first, other);
    assert_eq!(rig.send(Udp, HOST, remote(8, 53)).translated().from, first);
    assert_eq!(rig.receive(Udp, PEER, first).translated().to, HOST);
}

#[test]
fn the_gateways_own_ports_are_not_given_away() {
    let rig = Rig::new(&config());
    let _bound =
        (rig.site.gateway.udp(external(4500)).unwrap(), rig.site.gateway.listen(external(8080)).unwrap());
    assert_eq!(rig.send(Udp, external(33_000), PEER), Fate::Untouched);
    for (kind, port) in [(Udp, 4500), (SYN, 8080), (Udp, 33_000), (Udp, 5351)] {
        assert_ne!(rig.send(kind, lan(10, port), PEER).translated().from.port(), port);
    }
    // A reset from a closed port takes nothing.
    assert_eq!(rig.send(RST, MAPPED, PEER), Fate::Untouched);
    assert_eq!(rig.connect(HOST, PEER), MAPPED);
    // The gateway's own flow moves aside for a host that was first.
    let moved = rig.send(SYN, MAPPED, PEER).translated().from;
    assert_eq!(rig.receive(SYN_ACK, PEER, moved).translated().to, MAPPED);
}

#[test]
fn each_filtering_mode_admits_its_peers() {
    for (filtering, same_address, stranger) in [
        (Filtering::EndpointIndependent, true, true),
        (Filtering::AddressDependent, true, false),
        (Filtering::AddressAndPortDependent, false, false),
    ] {
        let mut config = config();
        config.nat.filtering = filtering;
        let rig = Rig::new(&config);
        rig.send(Udp, HOST, PEER).translated();
        rig.send(Udp, HOST, remote(8, 443)).translated();
        for (peer, admitted) in [
            (PEER, true),
            (remote(7, 1), same_address),
            (remote(8, 1), same_address),
            (remote(9, 443), stranger),
        ] {
            let expected = if admitted { Fate::Tc(Udp.between(peer, HOST)) } else { dropped("filtered") };
            assert_eq!(rig.receive(Udp, peer, MAPPED), expected, "{filtering:?}");
        }
    }
}

#[test]
fn only_outbound_packets_keep_a_mapping() {
    on_every_path(&config(), |rig| {
        for _ in 0..3 {
            rig.send(Udp, HOST, PEER).translated();
            rig.wait(10);
            rig.send(Udp, HOST, PEER).translated();
            rig.wait(299);
            rig.sweep();
            rig.receive(Udp, PEER, MAPPED).translated();
        }
        rig.wait(30);
        assert_eq!(rig.receive(Udp, PEER, MAPPED), Fate::Untouched);
        // With no sweep in between, another host takes the port, and the old flow moves on.
        assert_eq!(rig.send(Udp, lan(11, HOST.port()), PEER).translated().from, MAPPED);
        assert_ne!(rig.send(Udp, HOST, PEER).translated().from, MAPPED);
        assert_eq!(rig.receive(Udp, PEER, MAPPED).translated().to, lan(11, HOST.port()));
    });
}

#[test]
fn tcp_keeps_its_port_for_hours_only_while_established() {
    on_every_path(&config(), |rig| {
        let [open, closed, reset, stray] = [1, 2, 3, 4].map(|n| rig.connect(lan(10, 2000 + n), PEER));
        let unanswered = rig.send(SYN, lan(10, 2005), PEER).translated().from;
        rig.send(FIN, lan(10, 2002), PEER).translated();
        rig.receive(FIN, PEER, closed).translated();
        rig.receive(RST, PEER, reset).translated();
        rig.receive(RST, PEER, stray).translated();
        rig.send(ACK, lan(10, 2004), PEER).translated();
        rig.wait(7400);
        for over in [closed, reset, unanswered] {
            assert_eq!(rig.receive(ACK, PEER, over), Fate::Untouched, "{over}");
        }
        rig.sweep();
        assert_eq!(rig.sessions(), 2);
        rig.receive(ACK, PEER, open).translated();
        rig.receive(ACK, PEER, stray).translated();
        rig.wait(100);
        assert_eq!(rig.receive(ACK, PEER, open), Fate::Untouched);
    });
}

#[test]
fn a_closed_connections_ports_serve_another() {
    on_every_path(&config(), |rig| {
        rig.connect(HOST, PEER);
        rig.send(RST, HOST, PEER).translated();
        assert_eq!(rig.connect(HOST, PEER), MAPPED);
        rig.wait(3600);
        assert_eq!(rig.receive(ACK, PEER, MAPPED).translated().to, HOST);
        assert_eq!(rig.sessions(), 1);
    });
}

#[test]
fn the_sweep_empties_every_table() {
    let mut rig = Rig::new(&config());
    for port in 2000..2700 {
        rig.send(Udp, lan(10, port), PEER).translated();
        rig.send(Udp, lan(10, port), remote(8, 53)).translated();
    }
    rig.sweep();
    assert_eq!(rig.sessions(), 1400);
    rig.wait(330);
    rig.sweep();
    assert_eq!(rig.sessions(), 0);
    for &table in Resizable::ALL {
        assert_eq!(contents::count(&Pins::at(&config().pin_dir).maps(), table).unwrap(), 0, "{table:?}");
    }
}

#[test]
fn a_full_table_refuses_new_flows_and_makes_room_without_the_daemon() {
    let mut config = config();
    config.nat.max_sessions = 8;
    config.nat.sessions_per_subscriber = Some(NonZeroU32::MAX);
    let mut rig = Rig::new(&config);
    for port in 2000..2008 {
        rig.confirm(lan(10, port), PEER);
    }
    assert_eq!(rig.send(Udp, HOST, PEER), dropped("sessions_full"));
    for port in 2000..2008 {
        rig.receive(Udp, PEER, external(port)).translated();
    }
    rig.wait(200);
    rig.send(Udp, lan(10, 2000), PEER).translated();
    rig.wait(200);
    assert_eq!(rig.send(Udp, HOST, PEER), dropped("sessions_full"));
    rig.send(Udp, HOST, PEER).translated();
    rig.receive(Udp, PEER, external(2000)).translated();
    assert_eq!(rig.sessions(), 2);
}

#[test]
fn without_sharing_every_port_is_used_before_a_flow_is_refused() {
    let mut config = config();
    config.nat.port_sharing = PortSharing::Never;
    config.wan.ports = 3000..=3099;
    config.nat.ports_per_subscriber = Some(NonZeroU32::MAX);
    let rig = Rig::new(&config);
    let ports = (1..=100).map(|port| rig.send(Udp, lan(10, port), PEER).translated().from.port());
    assert_eq!(ports.collect::<BTreeSet<_>>(), config.wan.ports.collect());
    assert_eq!(rig.send(Udp, HOST, PEER), dropped("ports_exhausted"));
}

#[test]
fn flows_follow_the_wan_address() {
    on_every_path(&config(), |rig| {
        rig.send(Udp, HOST, PEER).translated();
        rig.site.gateway.add_address("wan", "203.0.113.130/23").unwrap();
        rig.site.gateway.delete_address("wan", "203.0.113.1/24").unwrap();
        rig.follow();
        assert_eq!(rig.send(Udp, HOST, PEER).translated().from.to_string(), "203.0.113.130:40000");
        rig.site.gateway.delete_address("wan", "203.0.113.130/23").unwrap();
        rig.follow();
        assert_eq!(rig.send(Udp, HOST, PEER), dropped("no_external_address"));
    });
}

#[test]
fn a_disconnected_gateway_forwards_nothing_and_keeps_its_sessions() {
    on_every_path(&config(), |rig| {
        let external = rig.connect(HOST, PEER);
        rig.datapath.set_connected(false).unwrap();
        assert_eq!(rig.send(ACK, HOST, PEER), dropped("disconnected"));
        assert_eq!(rig.receive(ACK, PEER, external), dropped("disconnected"));
        assert_eq!(rig.send(SYN, super::rig::external(50_000), PEER), Fate::Untouched);
        rig.datapath.set_connected(true).unwrap();
        assert_eq!(rig.receive(ACK, PEER, external).translated().to, HOST);
    });
}
