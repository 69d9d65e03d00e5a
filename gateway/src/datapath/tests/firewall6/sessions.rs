//! Flows that a host begins.

use std::num::NonZeroU32;

use super::super::packets::Kind::{EchoReply, EchoRequest, Udp};
use super::super::packets::{FIN, RST};
use super::*;
use crate::config::Filtering;
use crate::datapath::Datapath;

#[test]
fn only_outbound_packets_open_and_keep_a_flow() {
    with_firewall(&config(), |rig| {
        assert_eq!([rig.back(Udp, PEER, HOST), rig.back(SYN, PEER, HOST)], ["filtered"; 2]);
        assert_eq!((rig.back(RST, PEER, HOST).as_str(), rig.sessions()), ("no_session", 0));
        assert_eq!([rig.out(Udp, HOST, PEER), rig.back(Udp, PEER, HOST)], ["tc"; 2]);
        assert_eq!([rig.out(Udp, HOST, PEER), rig.back(Udp, PEER, HOST)], [rig.fastest(); 2]);
        assert_eq!((rig.back(SYN, PEER, HOST).as_str(), rig.sessions()), ("filtered", 1));
        rig.wait(295);
        assert_passes(rig.back(Udp, PEER, HOST));
        rig.wait(30);
        assert_eq!(rig.back(Udp, PEER, HOST), "filtered");
        rig.sweep();
        assert_eq!(rig.sessions(), 0);
    });
}

#[test]
fn xdp_waits_for_the_hosts_firewall() {
    with_firewall(&config(), |rig| {
        assert_eq!(rig.out(Udp, HOST, PEER), "tc");
        let answer = frame(Udp, PEER, HOST);
        rig.run_tc(Hook::WanIngress, &answer).unwrap();
        assert_eq!(rig.run_xdp(Entry::Wan, &answer), None);
        let mark = |frame: &[u8]| rig.run(Hook::LanIngress, frame, 0).mark;
        assert_eq!(mark(&frame(Udp, HOST, PEER)), rig.datapath.settings.mark);
        assert_eq!(mark(&frame(Udp, HOST, remote(8, 443))), 0);
    });
}

#[test]
fn a_connection_has_the_long_timeout_only_while_it_is_established() {
    with_firewall(&config(), |rig| {
        let (closing, reset, simultaneous) = (lan(0x10, 2), lan(0x10, 3), lan(0x10, 4));
        [HOST, closing, reset].into_iter().for_each(|host| rig.connect6(host, PEER));
        let opening = [rig.out(SYN, simultaneous, PEER), rig.back(SYN, PEER, simultaneous)];
        assert_eq!(opening, ["tc"; 2]);
        assert_eq!(rig.out(FIN, closing, PEER), rig.fastest());
        [rig.back(FIN, PEER, closing), rig.back(RST, PEER, reset)].into_iter().for_each(assert_passes);
        rig.wait(7400);
        for host in [closing, reset, simultaneous] {
            assert_eq!(rig.back(ACK, PEER, host), "filtered");
        }
        assert_passes(rig.back(ACK, PEER, HOST));
        rig.wait(100);
        assert_eq!(rig.back(ACK, PEER, HOST), "filtered");
    });
}

#[test]
fn filtering_follows_the_key() {
    for (filtering, other_port, other_host) in [
        (Filtering::AddressAndPortDependent, "filtered", "filtered"),
        (Filtering::AddressDependent, "tc", "filtered"),
        (Filtering::EndpointIndependent, "tc", "tc"),
    ] {
        let mut config = config();
        config.nat.filtering = filtering;
        with_firewall(&config, |rig| {
            rig.out(Udp, HOST, PEER);
            let fates = |rig: &Rig| [remote(7, 1), remote(8, 443)].map(|peer| rig.back(Udp, peer, HOST));
            assert_eq!(fates(rig), [other_port, other_host]);
            assert_eq!(rig.back(Udp, PEER, lan(0x10, 1)), "filtered");
            rig.wait(330);
            assert_eq!(fates(rig), ["filtered"; 2]);
        });
    }
}

#[test]
fn other_protocols_have_state_of_their_own() {
    with_firewall(&config(), |rig| {
        let ports = |from: SocketAddrV6, to: SocketAddrV6| {
            [from.port(), to.port(), 0, 0].map(u16::to_be_bytes).concat()
        };
        let back = |rig: &Rig, protocol, to| rig.arrive(&raw(protocol, PEER, to, &ports(PEER, to)));
        rig.out(Udp, HOST, PEER);
        // GRE, UDP-Lite, SCTP and DCCP.
        for (protocol, other_port) in [(47, "tc"), (136, "filtered"), (132, "filtered"), (33, "filtered")] {
            assert_eq!(back(rig, protocol, HOST), "filtered");
            assert_eq!(rig.leave(&raw(protocol, HOST, PEER, &ports(HOST, PEER))), "tc");
            assert_eq!([back(rig, protocol, HOST), back(rig, protocol, lan(0x10, 1))], ["tc", other_port]);
        }
        rig.wait(7400);
        assert_eq!([47, 136, 132, 33].map(|it| back(rig, it, HOST)), ["filtered", "filtered", "tc", "tc"]);
    });
}

#[test]
fn pings_and_ipsec_come_in_without_state_unless_turned_off() {
    for (on, fate) in [(true, "tc"), (false, "filtered")] {
        let mut config = config();
        (config.firewall6.ping, config.firewall6.ipsec) = (on, on);
        with_firewall(&config, |rig| {
            assert_eq!([rig.back(EchoRequest, PEER, HOST), rig.back(Udp, PEER, lan(0x10, 500))], [fate; 2]);
            assert_eq!([50, 51, 139].map(|it| rig.arrive(&raw(it, PEER, HOST, &[0; 16]))), [fate; 3]);
            assert_eq!([rig.out(EchoReply, HOST, PEER), rig.back(EchoReply, PEER, HOST)], ["tc", "filtered"]);
            assert_eq!(rig.sessions(), 0);
            assert_eq!([rig.out(EchoRequest, HOST, PEER), rig.back(EchoReply, PEER, HOST)], ["tc"; 2]);
            assert_eq!(rig.back(EchoReply, PEER, lan(0x10, 1)), "filtered");
        });
    }
}

#[test]
fn esp_has_state_by_addresses_and_not_by_spi() {
    const ESP: u8 = 50;
    // With `ipsec` on, ESP comes in without any state, and so would show nothing about it.
    let mut config = config();
    config.firewall6.ipsec = false;
    with_firewall(&config, |rig| {
        // The SPI lies where other protocols have their ports. A sequence number and data follow.
        let esp = |from, to, spi: u32| raw(ESP, from, to, &[spi, 1, 0, 0].map(u32::to_be_bytes).concat());
        assert_eq!(rig.arrive(&esp(PEER, HOST, 0x3333_4444)), "filtered");
        assert_eq!([0x1111_2222, 0x5555_6666].map(|spi| rig.leave(&esp(HOST, PEER, spi))), ["tc"; 2]);
        assert_eq!([0x3333_4444, 0x7777_8888].map(|spi| rig.arrive(&esp(PEER, HOST, spi))), ["tc"; 2]);
        assert_eq!(rig.sessions(), 1);
        assert_eq!(rig.arrive(&esp(remote(8, 0), HOST, 0x3333_4444)), "filtered");
        assert_eq!(rig.arrive(&esp(PEER, lan(0x11, 0), 0x3333_4444)), "filtered");

        let too_big = |quoted: Vec<u8>| {
            let message = [&[2, 0, 0, 0, 0, 0, 5, 0], &quoted[ETHERNET..]].concat();
            rig.arrive(&raw(58, remote(1, 0), HOST, &message))
        };
        assert_eq!(too_big(esp(HOST, PEER, 0x1111_2222)), "tc");
        assert_eq!(too_big(esp(HOST, remote(8, 0), 0x1111_2222)), "icmp_error");

        rig.wait(330);
        assert_eq!(rig.arrive(&esp(PEER, HOST, 0x3333_4444)), "filtered");
    });
}

#[test]
fn an_error_must_quote_a_flow_of_the_host_that_it_goes_to() {
    with_firewall(&config(), |rig| {
        let error = |kind: u8, to, quoted: &[u8]| {
            rig.arrive(&raw(
                58,
                remote(1, 0),
                to,
                &[&[kind, 0, 0, 0, 0, 0, 5, 0], &quoted[ETHERNET..TRANSPORT + 8]].concat(),
            ))
        };
        let quoted = frame(ACK, HOST, PEER);
        assert_eq!(error(2, HOST, &quoted), "icmp_error");
        rig.connect6(HOST, PEER);
        assert_eq!([1, 2, 3, 4].map(|kind| error(kind, HOST, &quoted)), ["tc"; 4]);
        assert_eq!(error(2, lan(0x11, 0), &quoted), "icmp_error");
        assert_eq!(error(2, HOST, &frame(EchoReply, HOST, PEER)), "tc");
        assert_eq!([100, 134, 137, 139].map(|kind| error(kind, HOST, &quoted)), ["unsupported_protocol"; 4]);
        assert_passes(rig.back(ACK, PEER, HOST));
    });
}

#[test]
fn a_full_table_or_quota_refuses_new_flows_and_keeps_the_old() {
    let mut config = config();
    (config.nat.max_sessions, config.nat.sessions_per_subscriber) = (3, NonZeroU32::new(2));
    with_firewall(&config, |rig| {
        let elsewhere = |port| SocketAddrV6::new("2001:db8:2::1".parse().unwrap(), port, 0, 0);
        let confirm = |host| {
            let fate = rig.out(Udp, host, PEER);
            if fate == "tc" {
                assert_passes(rig.back(Udp, PEER, host));
                assert_passes(rig.out(Udp, host, PEER));
            }
            fate
        };
        // This flow is never confirmed, and so gives way.
        assert_eq!(rig.out(Udp, lan(0x13, 1), PEER), "tc");
        let fates = [HOST, lan(0x11, 1), lan(0x12, 1), elsewhere(1), elsewhere(2)].map(confirm);
        assert_eq!(fates, ["tc", "tc", "session_quota", "tc", "sessions_full"]);
        assert_passes(rig.back(Udp, PEER, HOST));
        // No daemon sweeps, so the first drop makes room.
        rig.wait(400);
        assert_eq!([0; 2].map(|_| rig.out(Udp, lan(0x12, 1), PEER)), ["session_quota", "tc"]);
        assert_eq!(rig.sessions(), 1);
    });
}

#[test]
fn sessions_outlast_a_restart_and_go_with_the_firewall() {
    with_firewall(&config(), |rig| {
        let restart =
            |rig: &mut Rig, config| rig.datapath = Datapath::open(&config, &rig.site.network()).unwrap();
        assert_eq!([HOST, lan(0x10, 1)].map(|host| rig.out(Udp, host, PEER)), ["tc"; 2]);
        let mut larger = config();
        larger.nat.max_sessions *= 2;
        restart(rig, larger);
        assert_eq!((rig.back(Udp, PEER, HOST).as_str(), rig.sessions()), ("tc", 2));
        restart(rig, super::super::rig::config());
        assert_eq!((rig.back(SYN, PEER, HOST).as_str(), rig.sessions()), ("own", 0));
        restart(rig, config());
        assert_eq!(rig.back(Udp, PEER, HOST), "filtered");
        assert_eq!([HOST, lan(0x10, 1)].map(|host| rig.out(Udp, host, PEER)), ["tc"; 2]);
    });
}
