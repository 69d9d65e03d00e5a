//! What happens to the bytes of a packet.

use etherparse::{Icmpv4Type, IpNumber, Ipv4Header, PacketBuilder, icmpv4::TimeExceededCode};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::packets::*;
use super::rig::*;
use crate::datapath::programs::Hook;

#[test]
fn each_protocol_is_translated_both_ways() {
    on_every_path(&config(), |rig| {
        rig.connect(HOST, PEER);
        let mapped = external(HOST.port());
        for (out, back) in [(Kind::Udp, Kind::Udp), (ACK, ACK), (Kind::EchoRequest, Kind::EchoReply)] {
            for round in 0..2 {
                let (sent, received) = (rig.send(out, HOST, PEER), rig.receive(back, PEER, mapped));
                if round > 0 {
                    assert_eq!(
                        (sent.is_fast(), received.is_fast()),
                        (rig.has_fast_path(), rig.has_fast_path()),
                        "{out:?}"
                    );
                }
                let (sent, received) = (sent.translated(), received.translated());
                assert_eq!((sent.from, sent.to, received.from, received.to), (mapped, PEER, PEER, HOST));
            }
        }
        assert_eq!(rig.sessions(), 3);
    });
}

/// The rig compares every translated frame with etherparse's encoding of it.
#[test]
fn checksums_are_right_for_any_ports_and_payload() {
    let mut config = config();
    // No host has a port in this range, so that every port is rewritten.
    config.wan.ports = 60_000..=65_535;
    on_every_path(&config, |rig| {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..100 {
            let host = lan(rng.random_range(10..=11), rng.random_range(1..60_000));
            let peer = remote(rng.random(), rng.random_range(1..=u16::MAX));
            rig.connect(host, peer);
            for (out, back) in
                [(Kind::Udp, Kind::Udp), (ACK, ACK), (Kind::EchoRequest, Kind::EchoReply)].repeat(2)
            {
                let payload: Vec<u8> = (0..rng.random_range(0..200)).map(|_| rng.random()).collect();
                let ttl = rng.random_range(2..=255);
                let packet = Packet { payload, ttl, ..out.between(host, peer) };
                let mapped = rig.carry(&packet, Entry::Lan, Hook::WanEgress).translated().from;
                assert!(*mapped.ip() == EXTERNAL && config.wan.ports.contains(&mapped.port()), "{mapped}");
                let reply = Packet { kind: back, from: peer, to: mapped, ..packet };
                assert_eq!(rig.carry(&reply, Entry::Wan, Hook::WanIngress).translated().to, host);
            }
        }
        let packets = rig.datapath.report().unwrap().packets;
        assert_eq!(
            [packets.tc_fast > 600, packets.xdp > 600],
            [PATHS[1], PATHS[2]].map(|path| path == rig.path)
        );
    });
}

const UDP_CHECKSUM: std::ops::Range<usize> = ETHERNET + 26..ETHERNET + 28;

#[test]
fn a_udp_checksum_of_zero_stays_and_a_computed_zero_is_sent_as_ones() {
    let rig = Rig::new(&config());
    // A payload of the checksum that the packet has with zeros there makes the sum come out as zero.
    let mut translated = Packet { payload: vec![0, 0], ..Kind::Udp.between(external(HOST.port()), PEER) };
    translated.payload = translated.frame()[UDP_CHECKSUM].to_vec();
    let computed = Packet { from: HOST, ..translated }.frame();
    let mut absent = computed.clone();
    absent[UDP_CHECKSUM].fill(0);
    for (frame, expected) in [(computed, [0xff; 2]), (absent, [0; 2])] {
        assert_eq!(rig.run_tc(Hook::WanEgress, &frame).unwrap().frame[UDP_CHECKSUM], expected);
        assert_eq!(rig.run_xdp(Entry::Lan, &frame).unwrap()[UDP_CHECKSUM], expected);
    }
}

/// A UDP frame with its IP header changed.
fn altered(packet: &Packet, change: impl Fn(&mut Ipv4Header)) -> Vec<u8> {
    let frame = packet.frame();
    let (mut header, rest) = Ipv4Header::from_slice(&frame[ETHERNET..]).unwrap();
    change(&mut header);
    header.header_checksum = header.calc_header_checksum();
    [&frame[..ETHERNET], &header.to_bytes(), rest].concat()
}

fn time_exceeded(from: std::net::Ipv4Addr, about: &Packet) -> Vec<u8> {
    let mut frame = Vec::new();
    PacketBuilder::ethernet2([2; 6], GATEWAY_MAC)
        .ipv4(from.octets(), about.from.ip().octets(), 64)
        .icmpv4(Icmpv4Type::TimeExceeded(TimeExceededCode::TtlExceededInTransit))
        .write(&mut frame, &about.frame()[ETHERNET..])
        .unwrap();
    frame
}

#[test]
fn what_cannot_be_translated_never_shows_an_internal_address() {
    let rig = Rig::new(&config());
    let (packet, admitted) = (Kind::Udp.between(HOST, PEER), Kind::Udp.between(remote(8, 443), HOST));
    rig.send(Kind::Udp, HOST, PEER).translated();
    let with_options = |ip: &mut Ipv4Header| {
        ip.options = [1; 4].into();
        ip.total_len += 4;
    };
    for (frame, reason) in [
        (altered(&ACK.between(HOST, PEER), |ip| ip.fragment_offset = 1.try_into().unwrap()), "fragment"),
        (altered(&packet, with_options), "ip_options"),
        (altered(&packet, |ip| ip.total_len = 24), "malformed"),
        (altered(&packet, |ip| ip.total_len = 1000), "malformed"),
        (Kind::EchoReply.between(HOST, PEER).frame(), "unsupported_protocol"),
        (time_exceeded(*HOST.ip(), &admitted), "icmp_error"),
        (time_exceeded(EXTERNAL, &admitted), "icmp_error"),
    ] {
        assert_eq!(rig.run_xdp(Entry::Lan, &frame), None, "{reason}");
        assert_eq!(rig.run_tc(Hook::WanEgress, &frame).err().as_deref(), Some(reason));
    }
    let inbound = altered(&Kind::Udp.between(PEER, external(HOST.port())), with_options);
    assert_eq!(rig.run_tc(Hook::WanIngress, &inbound).err().as_deref(), Some("ip_options"));
}

#[test]
fn the_gateways_own_packets_pass_as_they_are() {
    let mut rig = Rig::new(&config());
    rig.site.gateway.add_address("wan", "203.0.113.2/24").unwrap();
    rig.follow();
    let endpoint = |text: &str| text.parse().unwrap();
    let own = Kind::Udp.between(external(53), PEER);
    for frame in [
        own.frame(),
        altered(&own, |ip| ip.protocol = IpNumber::GRE),
        time_exceeded(EXTERNAL, &Kind::Udp.between(PEER, external(9))),
        Kind::EchoReply.between(external(0), PEER).frame(),
        Kind::Udp.between(endpoint("203.0.113.2:53"), PEER).frame(),
        Kind::Udp.between(endpoint("0.0.0.0:68"), endpoint("255.255.255.255:67")).frame(),
    ] {
        assert_eq!(rig.run_tc(Hook::WanEgress, &frame).unwrap().frame, frame);
    }
    for to in ["203.0.113.1:53", "203.0.113.2:53", "203.0.113.255:53", "224.0.0.1:5350", "203.0.113.9:68"] {
        assert_eq!(rig.receive(Kind::Udp, remote(8, 67), endpoint(to)), Fate::Untouched, "{to}");
    }
    assert_eq!(rig.receive(Kind::EchoRequest, PEER, external(0)), Fate::Untouched);
}

#[test]
fn a_wan_neighbour_cannot_reach_an_internal_address() {
    on_every_path(&config(), |rig| {
        rig.send(Kind::Udp, HOST, PEER).translated();
        for to in [HOST, lan(1, 5351)] {
            assert_eq!(rig.receive(Kind::Udp, PEER, to), dropped("foreign_destination"));
        }
    });
}

#[test]
fn traffic_is_counted_at_both_hooks() {
    let rig = Rig::new(&config());
    // IPv6 would add packets of its own.
    rig.site.gateway.sysctl("net/ipv6/conf/all/disable_ipv6", "1").ok();
    rig.site.outside.sysctl("net/ipv6/conf/all/disable_ipv6", "1").ok();
    let before = rig.datapath.report().unwrap().traffic;
    for _ in 0..3 {
        rig.send(Kind::Udp, HOST, PEER).translated();
    }
    for _ in 0..2 {
        rig.receive(Kind::Udp, PEER, external(HOST.port())).translated();
    }
    let report = rig.datapath.report().unwrap();
    let (after, len) = (report.traffic, Kind::Udp.between(HOST, PEER).frame().len() as u64);
    assert_eq!((report.packets.tc, report.packets.xdp), (2, 3));
    assert_eq!(
        (after.packets_sent - before.packets_sent, after.bytes_sent - before.bytes_sent),
        (3, 3 * len)
    );
    assert_eq!(after.packets_received - before.packets_received, 2);
    assert_eq!(after.bytes_received - before.bytes_received, 2 * len);
}

/// Each has the ports first, and a checksum at offset 6 that covers the addresses.
#[test]
fn dccp_and_udp_lite_keep_a_right_checksum() {
    let rig = Rig::new(&config());
    for protocol in [IpNumber::DCCP, IpNumber::UDP_LITE] {
        let frame = |from, to| {
            let mut frame = altered(&Kind::Udp.between(from, to), |ip| ip.protocol = protocol);
            frame[40..42].fill(0);
            let sum = etherparse::checksum::Sum16BitWords::new()
                .add_slice(&frame[26..34])
                .add_slice(&[0, protocol.0, 0, frame[34..].len() as u8])
                .add_slice(&frame[34..]);
            frame[40..42].copy_from_slice(&sum.to_ones_complement_with_no_zero().to_ne_bytes());
            frame
        };
        for host in [HOST, lan(11, HOST.port())] {
            let sent = rig.run_tc(Hook::WanEgress, &frame(host, PEER)).unwrap().frame;
            let mapped = external(u16::from_be_bytes([sent[34], sent[35]]));
            assert_eq!((mapped.port() == HOST.port(), sent), (host == HOST, frame(mapped, PEER)));
            assert_eq!(rig.run_tc(Hook::WanIngress, &frame(PEER, mapped)).unwrap().frame, frame(PEER, host));
        }
    }
}
