//! ICMP queries and errors (RFC 5508). What comes out must equal a fresh encoding, checksums and all.

use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{IpNumber, PacketBuilder};

use super::bad_packets::{MAPPED, altered, rig_with_one_port, through, with_options};
use super::packets::Kind::{EchoReply, EchoRequest, Udp};
use super::packets::*;
use super::rig::*;
use crate::datapath::programs::Hook::{self, WanEgress, WanIngress};

const FAR_ROUTER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const NEAR_ROUTER: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 2);
const IP_LEN: usize = 20;
const TOO_BIG: [u8; 6] = [3, 4, 0, 0, 5, 0];

/// The header is the type, the code, and the four bytes after the checksum.
fn message(from: Ipv4Addr, to: Ipv4Addr, [kind, code, rest @ ..]: [u8; 6], body: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    let ip = PacketBuilder::ethernet2([2; 6], GATEWAY_MAC).ipv4(from.octets(), to.octets(), 64);
    ip.icmpv4_raw(kind, code, rest).write(&mut frame, body).unwrap();
    frame
}

fn quote(kind: Kind, from: SocketAddrV4, to: SocketAddrV4) -> Vec<u8> {
    kind.between(from, to).frame().split_off(ETHERNET)
}

/// Errors about a flow of each protocol pass both ways, with the body that `shape` makes of a frame.
#[track_caller]
fn assert_translated(rig: &Rig, header: [u8; 6], shape: impl Fn(Vec<u8>) -> Vec<u8>) {
    let (host, peer) = (*HOST.ip(), *PEER.ip());
    for (out, back) in [(Udp, Udp), (ACK, ACK), (EchoRequest, EchoReply)] {
        rig.send(out, HOST, PEER).translated();
        let error = |from, to, about: Packet| message(from, to, header, &shape(about.frame()));
        assert_eq!(
            through(rig, WanIngress, &error(FAR_ROUTER, EXTERNAL, out.between(MAPPED, PEER))),
            Ok(error(FAR_ROUTER, host, out.between(HOST, PEER))),
            "{header:?} about {out:?}"
        );
        for sender in [host, NEAR_ROUTER, EXTERNAL] {
            assert_eq!(
                through(rig, WanEgress, &error(sender, peer, back.between(PEER, HOST))),
                Ok(error(EXTERNAL, peer, back.between(PEER, MAPPED))),
                "{header:?} from {sender} about {back:?}"
            );
        }
    }
}

#[test]
fn an_error_is_translated_however_much_it_quotes() {
    let rig = rig_with_one_port();
    for header in [TOO_BIG, [3, 3, 0, 0, 0, 0], [11, 0, 0, 0, 0, 0], [12, 0, 8, 0, 0, 0]] {
        // TCP's checksum is in bytes 16 and 17.
        for quoted in [8, 9, 10, 11, 16, 18, 20, 100] {
            assert_translated(&rig, header, |frame| {
                frame.into_iter().skip(ETHERNET).take(IP_LEN + quoted).collect()
            });
        }
    }
}

#[test]
fn a_quote_may_have_options_extensions_or_a_wrong_transport_checksum() {
    let rig = rig_with_one_port();
    assert_translated(&rig, TOO_BIG, |frame| altered(&frame, with_options).split_off(ETHERNET));
    assert_translated(&rig, TOO_BIG, |frame| {
        altered(&frame, |ip| ip.more_fragments = true).split_off(ETHERNET)
    });
    assert_translated(&rig, TOO_BIG, |frame| [&frame[ETHERNET..frame.len() - 1], b"!"].concat());
    // RFC 4884: a quote padded to 32 words, and then an MPLS label stack.
    assert_translated(&rig, [11, 0, 0, 32, 0, 0], |mut frame| {
        frame.resize(ETHERNET + 128, 0);
        [&frame[ETHERNET..], &[0x20, 0, 0xdd, 0xf4, 0, 8, 1, 1, 0, 1, 1, 1]].concat()
    });
}

#[test]
fn an_error_about_a_protocol_without_ports_is_translated() {
    let rig = rig_with_one_port();
    let gre = |from: Ipv4Addr| {
        let frame = Udp.between(HOST, PEER).frame();
        altered(&frame, |ip| (ip.protocol, ip.source) = (IpNumber::GRE, from.octets()))
    };
    assert_eq!(through(&rig, WanEgress, &gre(*HOST.ip())), Ok(gre(EXTERNAL)));
    let error = |to| message(FAR_ROUTER, to, TOO_BIG, &gre(to)[ETHERNET..]);
    assert_eq!(through(&rig, WanIngress, &error(EXTERNAL)), Ok(error(*HOST.ip())));
}

#[test]
fn an_unsound_error_reaches_no_host_and_does_not_leave() {
    let rig = rig_with_one_port();
    rig.send(Udp, HOST, PEER).translated();
    let faulty = |hook: Hook| {
        let (from, to, about) = match hook {
            WanIngress => (FAR_ROUTER, EXTERNAL, Udp.between(MAPPED, PEER)),
            _ => (*HOST.ip(), *PEER.ip(), Udp.between(PEER, HOST)),
        };
        let (frame, error) = (about.frame(), |frame: &[u8]| message(from, to, TOO_BIG, &frame[ETHERNET..]));
        let flipped = |frame: &[u8], at: usize| [&frame[..at], &[!frame[at]], &frame[at + 1..]].concat();
        [
            ("its checksum", flipped(&error(&frame), ETHERNET + IP_LEN + 2)),
            ("the quote's checksum", error(&flipped(&frame, ETHERNET + 10))),
            ("no session", error(&flipped(&frame, ETHERNET + IP_LEN))),
            ("seven bytes", error(&frame[..ETHERNET + IP_LEN + 7])),
            ("half a header", error(&frame[..ETHERNET + 10])),
            ("a later fragment", error(&altered(&frame, |ip| ip.fragment_offset = 3.try_into().unwrap()))),
            ("another's packet", error(&altered(&frame, |ip| ip.source[3] ^= 2))),
            ("an error", error(&message(to, from, TOO_BIG, &frame[ETHERNET..]))),
        ]
    };
    for (case, frame) in faulty(WanIngress) {
        assert_eq!(through(&rig, WanIngress, &frame), Ok(frame), "{case}");
    }
    for (case, frame) in faulty(WanEgress) {
        assert_eq!(through(&rig, WanEgress, &frame), Err("icmp_error".into()), "{case}");
    }
}

#[test]
fn an_error_neither_ends_nor_keeps_a_session() {
    for (out, back, timeout) in [(Udp, Udp, 300), (SYN, SYN_ACK, 240), (EchoRequest, EchoReply, 60)] {
        let mut rig = rig_with_one_port();
        rig.send(out, HOST, PEER).translated();
        rig.wait(timeout - 1);
        let unreachable = [3, 3, 0, 0, 0, 0];
        let inbound = message(*PEER.ip(), EXTERNAL, unreachable, &quote(out, MAPPED, PEER));
        assert_ne!(through(&rig, WanIngress, &inbound).unwrap(), inbound);
        through(&rig, WanEgress, &message(*HOST.ip(), *PEER.ip(), unreachable, &quote(back, PEER, HOST)))
            .unwrap();
        assert_eq!(rig.receive(back, PEER, MAPPED).translated().to, HOST);
        rig.wait(20);
        assert_eq!(rig.receive(back, PEER, MAPPED), Fate::Untouched, "{out:?}");
    }
}

#[test]
fn queries_keep_one_identifier_and_other_messages_stay_inside() {
    let (rig, host) = (rig_with_one_port(), *HOST.ip());
    let query = |from, to, kind, id: SocketAddrV4| {
        let [high, low] = id.port().to_be_bytes();
        message(from, to, [kind, 0, high, low, 0, 1], &[1; 12])
    };
    // Echo and timestamp, each to a host of its own.
    for (peer, request, reply) in [(*PEER.ip(), 8, 0), (FAR_ROUTER, 13, 14)] {
        let sent = through(&rig, WanEgress, &query(host, peer, request, HOST));
        assert_eq!(sent, Ok(query(EXTERNAL, peer, request, MAPPED)));
        let received = through(&rig, WanIngress, &query(peer, EXTERNAL, reply, MAPPED));
        assert_eq!(received, Ok(query(peer, host, reply, HOST)));
    }
    // Source quench, redirect, router advertisement, information and address mask.
    for kind in [4, 5, 9, 15, 17] {
        let sent = through(&rig, WanEgress, &query(host, *PEER.ip(), kind, HOST));
        assert_eq!(sent, Err("unsupported_protocol".into()));
        let inbound = message(*PEER.ip(), EXTERNAL, [kind, 0, 0, 0, 0, 0], &quote(EchoRequest, MAPPED, PEER));
        assert_eq!(through(&rig, WanIngress, &inbound), Ok(inbound));
    }
}

/// Only a checksum of ones is right for it, where an incremental update gives zeros (RFC 1624 §3).
#[test]
fn an_echo_reply_of_nothing_but_zeros_has_a_right_checksum() {
    let (rig, host, peer) = (rig_with_one_port(), *HOST.ip(), *PEER.ip());
    through(&rig, WanEgress, &message(host, peer, [8, 0, 0, 0, 0, 0], &[])).unwrap();
    let [high, low] = MAPPED.port().to_be_bytes();
    let reply = message(peer, EXTERNAL, [0, 0, high, low, 0, 0], &[]);
    let by_tc = rig.run_tc(WanIngress, &reply).unwrap();
    rig.run(Hook::LanEgress, &by_tc.frame, by_tc.mark);
    for frame in [by_tc.frame, rig.run_xdp(Entry::Wan, &reply).unwrap()] {
        assert_eq!(frame[ETHERNET + IP_LEN..], [0, 0, 0xff, 0xff, 0, 0, 0, 0]);
    }
}
