//! Single packets, each compared byte by byte with what RFC 7915 makes of it.

use std::net::{Ipv4Addr, Ipv6Addr};

use gateway::lab::{CLIENT6, PUBLIC};

use super::wire::Leg::{In4, In6, Out4, Out6};
use super::wire::*;
use crate::support::*;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;

on_both_hooks!(
    headers_and_checksums_are_translated,
    fragments_add_up_in_any_order,
    extension_headers_and_options_are_passed_over,
    bad_packets_are_dropped_with_a_reason,
);

fn with_df(mut packet: Vec<u8>) -> Vec<u8> {
    packet[6] |= 0x40;
    sealed(packet)
}

fn without_checksum(mut datagram: Vec<u8>) -> Vec<u8> {
    datagram[6..8].fill(0);
    datagram
}

fn headers_and_checksums_are_translated(mode: &str) {
    let wire = Wire::start(mode);
    for (protocol, len) in [UDP, TCP, ICMP].into_iter().flat_map(|it| [0, 1, 1000].map(|len| (it, len))) {
        for leg in [Out6, In4] {
            assert_same(
                wire.pass(&leg.whole(protocol, len)),
                leg.translated().whole(protocol, len),
                (leg, protocol),
            );
        }
    }
    assert_same(wire.pass(&Out6.whole(UDP, 1232)), Out4.whole(UDP, 1232), "no DF up to 1280");
    assert_same(wire.pass(&Out6.whole(UDP, 1233)), with_df(Out4.whole(UDP, 1233)), "DF above");
    assert_same(wire.pass(&In4.whole(UDP, 1232)), In6.whole(UDP, 1232), "whole up to 1280");
    assert_same(wire.pass(&with_df(In4.whole(UDP, 1452))), In6.whole(UDP, 1452), "whole with DF");
    wire.send(&In4.whole(UDP, 1233));
    for expected in In6.fragments(UDP, 77, &In6.message(UDP, 1233), 1232) {
        assert_same(wire.receive(true), expected, "fragments above");
    }
    for len in [0, 1, 2, 3, 1231] {
        let packet = In4.packet(UDP, &without_checksum(In4.message(UDP, len)));
        assert_same(wire.pass(&packet), In6.whole(UDP, len), ("no checksum", len));
    }
    assert_eq!(wire.lab.gateway("home").count("/packets/xdp").unwrap() > 0, mode == "xdp");
}

fn fragments_add_up_in_any_order(mode: &str) {
    let (wire, mut ids) = (Wire::start(mode), 1..);
    for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2], [0, 2, 1]] {
        for (leg, protocol, summed) in [
            (Out6, UDP, true),
            (In4, UDP, true),
            (In4, UDP, false),
            (Out6, ICMP, true),
            (In4, ICMP, true),
            (Out6, TCP, true),
            (In4, TCP, true),
        ] {
            let id = ids.next().unwrap();
            let fragments = |leg: Leg, summed| {
                let message = leg.message(protocol, 2501);
                let message = if summed { message } else { without_checksum(message) };
                leg.fragments(if protocol == ICMP { leg.icmp() } else { protocol }, id, &message, 1000)
            };
            let sent = fragments(leg, summed);
            order.iter().for_each(|&at| wire.send(&sent[at]));
            let mut received = order.map(|_| wire.receive(!leg.is_ipv6()));
            assert!(
                leg == In4 || received.iter().all(|it| it[4..6] == received[0][4..6]),
                "one identification"
            );
            received.sort_by_key(|it| if leg == In4 { [it[42], it[43]] } else { [it[6] & 0x1f, it[7]] });
            for (received, expected) in received.into_iter().zip(fragments(leg.translated(), true)) {
                assert_same(received, expected, (order, leg, protocol, summed));
            }
        }
    }
    assert_eq!(drops(wire.lab.gateway("home")), 0);
    // More first fragments than can wait, whose rest never comes, hold up no other datagram.
    for id in 1000..1300 {
        wire.send(&Out6.fragment(ICMPV6, id, 0, true, &Out6.message(ICMP, 8)));
    }
    Out6.fragments(ICMPV6, 1, &Out6.message(ICMP, 100), 64).iter().for_each(|it| wire.send(it));
    for expected in Out4.fragments(ICMP, 1, &Out4.message(ICMP, 100), 64).into_iter().rev() {
        assert_same(wire.receive(false), expected, "after a flood");
    }
    assert!(wire.lab.gateway("home").count("/drops/fragment").unwrap() >= 300 - 128);
}

/// A datagram behind these extension headers. Each is empty: padding, or a route with no segments left.
pub fn behind(headers: &[u8]) -> Vec<u8> {
    let header = |(&kind, &next)| {
        [
            next,
            0,
            if kind == FRAGMENT { 0 } else { 1 },
            if matches!(kind, FRAGMENT | ROUTING) { 0 } else { 4 },
            0,
            0,
            0,
            0,
        ]
    };
    let chain = headers.iter().zip(headers[1..].iter().chain(&[UDP])).flat_map(header);
    Out6.packet(headers[0], &Vec::from_iter(chain.chain(Out6.message(UDP, 10))))
}

pub fn with_options(packet: &[u8], options: [u8; 8]) -> Vec<u8> {
    let mut packet = [&packet[..20], &options, &packet[20..]].concat();
    let len = packet.len() as u16;
    packet[0] += 2;
    packet[2..4].copy_from_slice(&len.to_be_bytes());
    sealed(packet)
}

/// The gateway drops `packet`, and answers with this error about it.
#[track_caller]
fn assert_refused(wire: &Wire, packet: &[u8], reason: &str, (kind, code, rest): (u8, u8, u32)) {
    wire.assert_dropped(packet, reason);
    let (error, ipv6) = (wire.receive(is_ipv6(packet)), is_ipv6(packet));
    let (source, icmp) = if ipv6 { (&error[20..24], &error[40..]) } else { (&error[12..16], &error[20..]) };
    assert_eq!((source, transport_checksum(&error)), (&PUBLIC.octets()[..], [0, 0]));
    assert_eq!((icmp[0], icmp[1], &icmp[4..8]), (kind, code, &rest.to_be_bytes()[..]));
    assert_eq!(icmp[20..], packet[12..packet.len().min(1232)], "the quote");
}

fn extension_headers_and_options_are_passed_over(mode: &str) {
    let wire = Wire::start(mode);
    let all = [HOP_BY_HOP, DESTINATION_OPTIONS, ROUTING, FRAGMENT];
    for headers in all.chunks(1).chain([&all[..], &[DESTINATION_OPTIONS; 8]]) {
        assert_same(wire.pass(&behind(headers)), Out4.whole(UDP, 10), headers);
    }
    wire.assert_dropped(&behind(&[DESTINATION_OPTIONS; 9]), "extension_headers");
    wire.assert_dropped(&behind(&[FRAGMENT, DESTINATION_OPTIONS]), "extension_headers");
    let mut routed = behind(&[DESTINATION_OPTIONS, ROUTING]);
    routed[51] = 1;
    assert_refused(&wire, &routed, "extension_headers", (4, 0, 51));
    assert_refused(&wire, &Out6.packet(132, &[7; 1400]), "unsupported_protocol", (1, 4, 0));

    // Record Route, and a source route that is used up.
    for options in [[1, 7, 7, 4, 0, 0, 0, 0], [1, 131, 7, 8, 192, 0, 2, 1]] {
        assert_same(wire.pass(&with_options(&In4.whole(UDP, 10), options)), In6.whole(UDP, 10), options);
    }
    let [sent, expected] = [In4, In6].map(|leg| leg.fragments(UDP, 5, &leg.message(UDP, 100), 64));
    for (sent, expected) in sent.iter().zip(expected) {
        assert_same(wire.pass(&with_options(sent, [1; 8])), expected, "options in fragments");
    }
    let routed = with_options(&In4.whole(UDP, 10), [1, 131, 7, 4, 192, 0, 2, 1]);
    assert_refused(&wire, &routed, "ip_options", (3, 5, 0));
}

fn between(source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
    let mut packet = Out6.whole(UDP, 0);
    packet[8..40].copy_from_slice(&[source.octets(), destination.octets()].concat());
    packet
}

fn bad_packets_are_dropped_with_a_reason(mode: &str) {
    let wire = Wire::start(mode);
    for (protocol, len) in [(TCP, 19), (UDP, 7), (ICMPV6, 0)] {
        wire.assert_dropped(&Out6.packet(protocol, &Out6.message(protocol, 0)[..len]), "malformed");
    }
    wire.assert_dropped(&Out6.fragment(TCP, 1, 0, true, &Out6.message(TCP, 0)[..16]), "malformed");
    wire.assert_dropped(&Out6.fragment(TCP, 1, 8, false, &[0; 16]), "fragment");
    wire.assert_dropped(&Out6.packet(UDP, &without_checksum(Out6.message(UDP, 10))), "malformed");
    wire.assert_dropped(&In4.packet(UDP, &without_checksum(In4.message(UDP, 10))[..12]), "malformed");
    // A multicast listener query.
    wire.assert_dropped(&Out6.error((130, 0, 0), &[0; 16]), "unsupported_protocol");
    for destination in [embedded(FAR), CLIENT6] {
        wire.assert_dropped(&between(embedded(PUBLIC), destination), "spoofed_source");
    }
    for address in [[127, 0, 0, 1], [224, 0, 0, 1], [252, 0, 0, 1], [255; 4]] {
        assert_refused(&wire, &between(NEAR, embedded(Ipv4Addr::from(address))), "not_global", (1, 1, 0));
    }
    let mut from_stand_in = In4.whole(UDP, 0);
    from_stand_in[12] = 252;
    wire.assert_dropped(&sealed(from_stand_in), "filtered");
    let mut to_stand_in = In4.whole(UDP, 0);
    to_stand_in[16] = 252;
    wire.assert_dropped(&sealed(to_stand_in), "foreign_destination");
}
