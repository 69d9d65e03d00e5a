//! ICMP errors, each compared byte by byte with what RFC 7915 makes of it.

use super::wire::Leg::{In4, In6, Out4, Out6};
use super::wire::*;

type Header = (u8, u8, u32);

/// RFC 7915 §4.2.
pub fn inbound_table() -> Vec<(Header, Header)> {
    let mut table = vec![
        ((3, 2, 0), (4, 1, 6)),
        ((3, 3, 0), (1, 4, 0)),
        ((3, 4, 1400), (2, 0, 1420)),
        ((3, 4, 576), (2, 0, 1280)),
        ((3, 4, 0), (2, 0, 1280)),
        ((11, 0, 0), (3, 0, 0)),
        ((11, 1, 0), (3, 1, 0)),
        ((12, 2, 2 << 24), (4, 0, 4)),
    ];
    table.extend([0, 1, 5, 6, 7, 8, 11, 12].map(|code| ((3, code, 0), (1, 0, 0))));
    table.extend([9, 10, 13, 15].map(|code| ((3, code, 0), (1, 1, 0))));
    let pointers = [(0, 0), (1, 1), (3, 4), (8, 7), (9, 6), (12, 8), (15, 8), (16, 24), (19, 24)];
    table.extend(pointers.map(|(from, to)| ((12, 0, from << 24), (4, 0, to))));
    table
}

/// RFC 7915 §5.2.
pub fn outbound_table() -> Vec<(Header, Header)> {
    let mut table = vec![
        ((2, 0, 1400), (3, 4, 1380)),
        ((3, 0, 0), (11, 0, 0)),
        ((3, 1, 0), (11, 1, 0)),
        ((4, 1, 6), (3, 2, 0)),
    ];
    table.extend([(0, 1), (1, 10), (2, 1), (3, 1), (4, 3)].map(|(from, to)| ((1, from, 0), (3, to, 0))));
    let pointers = [(0, 0), (1, 1), (5, 2), (6, 9), (7, 8), (8, 12), (23, 12), (24, 16), (39, 16)];
    table.extend(pointers.map(|(from, to)| ((4, 0, from), (12, 0, to << 24))));
    table
}

/// A packet that an error on `leg` may quote. A quote keeps its TTL, so all have the same.
pub fn quote(leg: Leg, protocol: u8, len: usize) -> Vec<u8> {
    at_last_hop(leg.reversed().whole(protocol, len))
}

fn at_last_hop(mut packet: Vec<u8>) -> Vec<u8> {
    let place = if is_ipv6(&packet) { 7 } else { 8 };
    packet[place] = 1;
    sealed(packet)
}

#[test]
fn types_codes_pointers_and_mtus_follow_the_tables() {
    let wire = Wire::start("xdp");
    for (leg, table) in [(In4, inbound_table()), (Out6, outbound_table())] {
        for ((from, to), protocol) in table.into_iter().flat_map(|row| [UDP, TCP, ICMP].map(|it| (row, it))) {
            let [sent, expected] = [(leg, from), (leg.translated(), to)]
                .map(|(leg, header)| leg.error(header, &quote(leg, protocol, 11)));
            assert_same(wire.pass(&sent), expected, (leg, from, protocol));
        }
    }
    for header in [(3, 14, 0), (3, 16, 0), (12, 1, 0), (12, 0, 4 << 24), (12, 0, 10 << 24), (12, 0, 20 << 24)]
    {
        wire.assert_dropped(&In4.error(header, &quote(In4, UDP, 0)), "icmp_error");
    }
    for header in [(1, 5, 0), (4, 2, 0), (4, 0, 2), (4, 0, 40), (100, 0, 0)] {
        wire.assert_dropped(&Out6.error(header, &quote(Out6, UDP, 0)), "icmp_error");
    }
}

#[test]
fn a_quote_may_be_short_long_or_a_fragment() {
    let wire = Wire::start("xdp");
    let (four, six) = ((11, 0, 0), (3, 0, 0));
    let shortest = wire.pass(&In4.error(four, &quote(In4, TCP, 100)[..28]));
    assert_same(shortest, In6.error(six, &quote(In6, TCP, 100)[..48]), "eight bytes of TCP");
    let shortest = wire.pass(&Out6.error(six, &quote(Out6, TCP, 100)[..48]));
    assert_same(shortest, Out4.error(four, &quote(Out4, TCP, 100)[..28]), "eight bytes of TCP");
    let longest = wire.pass(&In4.error(four, &quote(In4, UDP, 1400)));
    assert_same(longest, In6.error(six, &quote(In6, UDP, 1400)[..1232]), "1280 bytes at most");
    let longest = wire.pass(&Out6.error(six, &quote(Out6, UDP, 1100)));
    assert_same(longest, Out4.error(four, &quote(Out4, UDP, 1100)[..548]), "576 bytes at most");

    let first = |leg: Leg| at_last_hop(leg.fragment(UDP, 9, 0, true, &leg.message(UDP, 200)[..64]));
    assert_same(wire.pass(&In4.error(four, &first(Out4))), In6.error(six, &first(Out6)), "a fragment");
    let too_big = wire.pass(&Out6.error((2, 0, 1400), &first(In6)));
    assert_same(too_big, Out4.error((3, 4, 1372), &first(In4)), "the Fragment header counts");
}

/// RFC 4884, with an MPLS label stack (RFC 4950).
#[test]
fn an_extension_stays_behind_the_quote() {
    const EXTENSION: [u8; 12] = [0x20, 0, 0xdd, 0xf4, 0, 8, 1, 1, 0, 1, 1, 1];
    let wire = Wire::start("xdp");
    let body = |leg, len, padded| {
        let mut body = quote(leg, UDP, 1000)[..len].to_vec();
        body.resize(padded, 0);
        [&body[..], &EXTENSION].concat()
    };
    let received = wire.pass(&In4.error((11, 0, 32 << 16), &body(In4, 128, 128)));
    assert_same(received, In6.error((3, 0, 19 << 24), &body(In6, 148, 152)), "it grows");
    let received = wire.pass(&Out6.error((3, 0, 16 << 24), &body(Out6, 128, 128)));
    assert_same(received, Out4.error((11, 0, 32 << 16), &body(Out4, 108, 128)), "it is padded");
    let received = wire.pass(&Out6.error((3, 0, 125 << 24), &body(Out6, 1000, 1000)));
    assert_same(received, Out4.error((11, 0, 134 << 16), &body(Out4, 536, 536)), "it is cut");
    let received = wire.pass(&In4.error((3, 4, 32 << 16 | 1400), &body(In4, 128, 128)));
    assert_same(received, In6.error((2, 0, 1420), &quote(In6, UDP, 1000)[..148]), "this type has none");
}

#[test]
fn an_error_about_no_session_goes_nowhere() {
    let wire = Wire::start("xdp");
    let about = |quote: &[u8]| Out6.error((1, 4, 0), quote);
    let changed = |mut packet: Vec<u8>, place: usize| {
        packet[place] ^= 1;
        packet
    };
    // The source's prefix, the rest of it, the destination, and a port.
    for place in [8, 23, 39, 41] {
        wire.assert_dropped(&about(&changed(quote(Out6, UDP, 0), place)), "icmp_error");
    }
    wire.assert_dropped(&changed(about(&quote(Out6, UDP, 0)), 42), "malformed");
    for len in [0, 39, 47] {
        wire.assert_dropped(&about(&quote(Out6, UDP, 0)[..len]), "malformed");
    }
    wire.assert_dropped(&about(&In6.error((1, 4, 0), &quote(In6, UDP, 0))), "unsupported_protocol");
}
