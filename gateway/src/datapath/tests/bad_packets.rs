//! Truncated, overlapping and inconsistent packets, and options.

use std::net::SocketAddrV4;

use etherparse::{Ipv4Header, PacketBuilder, TcpHeader};

use super::packets::Kind::{EchoReply, EchoRequest, Udp};
use super::packets::*;
use super::rig::*;
use crate::datapath::programs::Hook::{self, WanEgress, WanIngress};

pub const MAPPED: SocketAddrV4 = external(60_000);
const TRANSPORT: usize = ETHERNET + 20;

type Frame = Vec<u8>;

/// Every port is rewritten, and to one that the test knows.
pub fn rig_with_one_port() -> Rig {
    let mut config = config();
    config.wan.ports = MAPPED.port()..=MAPPED.port();
    Rig::new(&config)
}

/// What TC makes of a frame that XDP must leave to it.
#[track_caller]
pub fn through(rig: &Rig, hook: Hook, frame: &[u8]) -> Result<Vec<u8>, String> {
    assert_eq!(rig.run_fast(if hook == WanEgress { Entry::Lan } else { Entry::Wan }, frame), None);
    rig.run_tc(hook, frame).map(|run| run.frame)
}

/// The frame with its IP header changed, and that header's checksum right.
pub fn altered(frame: &[u8], change: impl Fn(&mut Ipv4Header)) -> Vec<u8> {
    let (mut header, rest) = Ipv4Header::from_slice(&frame[ETHERNET..]).unwrap();
    change(&mut header);
    header.header_checksum = header.calc_header_checksum();
    [&frame[..ETHERNET], &header.to_bytes(), rest].concat()
}

/// Adds Record Route.
pub fn with_options(ip: &mut Ipv4Header) {
    ip.options = [7, 7, 4, 0, 0, 0, 0, 0].into();
    ip.total_len += 8;
}

/// A rig whose flows XDP carries, and for each protocol a frame of either direction.
fn established() -> (Rig, [(Frame, Frame); 3]) {
    let rig = rig_with_one_port();
    rig.connect(HOST, PEER);
    let frames = [(Udp, Udp), (ACK, ACK), (EchoRequest, EchoReply)].map(|(out, back)| {
        let round = || rig.send(out, HOST, PEER).is_fast() & rig.receive(back, PEER, MAPPED).is_fast();
        assert!(round() | round());
        (out.between(HOST, PEER).frame(), back.between(PEER, MAPPED).frame())
    });
    (rig, frames)
}

#[test]
fn a_truncated_packet_reaches_no_host_and_does_not_leave() {
    let (rig, frames) = established();
    for (outbound, inbound) in frames {
        let header_end = outbound.len() - Udp.between(HOST, PEER).payload.len();
        let cut = |frame: &[u8]| {
            let short_frames = (TRANSPORT..frame.len()).map(|len| frame[..len].to_vec());
            let short_lengths =
                (0..header_end - ETHERNET).map(|len| altered(frame, |ip| ip.total_len = len as u16));
            short_frames.chain(short_lengths).collect::<Vec<_>>()
        };
        for frame in cut(&outbound) {
            assert_eq!(through(&rig, WanEgress, &frame), Err("malformed".into()), "{frame:?}");
        }
        // The gateway's own stack discards these.
        for frame in cut(&inbound) {
            assert_eq!(through(&rig, WanIngress, &frame), Ok(frame));
        }
    }
}

#[test]
fn a_wrong_version_or_header_length_and_options_are_dropped() {
    let (rig, frames) = established();
    for (hook, frame) in frames.into_iter().flat_map(|(out, back)| [(WanEgress, out), (WanIngress, back)]) {
        for first_byte in [0x05, 0x40, 0x44, 0x55, 0x65] {
            let frame = [&frame[..ETHERNET], &[first_byte], &frame[ETHERNET + 1..]].concat();
            assert_eq!(through(&rig, hook, &frame), Err("malformed".into()), "{first_byte:#x}");
        }
        assert_eq!(through(&rig, hook, &altered(&frame, with_options)), Err("ip_options".into()));
    }
}

#[test]
fn damage_stays_visible_and_padding_stays_as_it_is() {
    let (rig, _) = established();
    let damaged = |packet: Packet| {
        let mut frame = packet.frame();
        *frame.last_mut().unwrap() ^= 1;
        // The type of service.
        frame[ETHERNET + 1] ^= 4;
        [&frame[..], &[0xee; 11]].concat()
    };
    for kind in [Udp, ACK, EchoRequest] {
        let (frame, translated) = (damaged(kind.between(HOST, PEER)), kind.between(MAPPED, PEER));
        assert_eq!(rig.run_tc(WanEgress, &frame).unwrap().frame, damaged(translated.clone()));
        let forwarded = damaged(Packet { ttl: 63, ..translated });
        assert_eq!(rig.run_xdp(Entry::Lan, &frame).unwrap()[ETHERNET..], forwarded[ETHERNET..]);
    }
}

/// `len` bytes of the frame's payload, as the fragment at `offset`.
fn fragment(frame: &[u8], offset: u16, len: u16) -> Vec<u8> {
    altered(&frame[..TRANSPORT + usize::from(len)], |ip| {
        (ip.dont_fragment, ip.more_fragments, ip.total_len) = (false, true, 20 + len);
        ip.fragment_offset = (offset / 8).try_into().unwrap();
    })
}

#[test]
fn no_fragment_can_rewrite_a_translated_header_or_outgrow_a_datagram() {
    let (rig, [_, (outbound, inbound), _]) = established();
    for (hook, frame) in [(WanEgress, &outbound), (WanIngress, &inbound)] {
        let first = fragment(frame, 0, 24);
        assert_ne!(through(&rig, hook, &first).unwrap()[TRANSPORT..], first[TRANSPORT..]);
        for (offset, len) in [(8, 16), (16, 8), (24, 0), (65_528, 8)] {
            let refused = through(&rig, hook, &fragment(frame, offset, len));
            assert_eq!(refused, Err("fragment".into()), "{len} bytes at {offset}");
        }
        let with_options = altered(&fragment(frame, 24, 8), with_options);
        assert_eq!(through(&rig, hook, &with_options), Err("ip_options".into()));
    }
    // First fragments that end within the TCP header (RFC 1858 §3).
    assert_eq!(through(&rig, WanEgress, &fragment(&outbound, 0, 8)), Err("malformed".into()));
    assert_eq!(through(&rig, WanIngress, &fragment(&inbound, 0, 8)), Ok(fragment(&inbound, 0, 8)));
}

#[test]
fn fragments_that_overlap_in_their_data_are_left_to_the_receiver() {
    let (rig, [(_, inbound), ..]) = established();
    through(&rig, WanIngress, &fragment(&inbound, 0, 8)).unwrap();
    for later in [fragment(&inbound, 8, 15), fragment(&inbound, 16, 8), fragment(&inbound, 16, 8)] {
        let expected = altered(&later, |ip| ip.destination = HOST.ip().octets());
        assert_eq!(through(&rig, WanIngress, &later), Ok(expected));
    }
}

#[test]
fn the_segment_size_is_lowered_only_where_it_is_well_formed() {
    let rig = rig_with_one_port();
    let syn = |from: SocketAddrV4, options: &[u8]| {
        let (mut tcp, mut frame) = (TcpHeader::new(from.port(), PEER.port(), 1, 4096), Vec::new());
        tcp.syn = true;
        tcp.set_options_raw(options).unwrap();
        let ip =
            PacketBuilder::ethernet2([2; 6], GATEWAY_MAC).ipv4(from.ip().octets(), PEER.ip().octets(), 64);
        ip.tcp_header(tcp).write(&mut frame, b"payload").unwrap();
        frame
    };
    type Options = &'static [u8];
    // 8960 is [35, 0], and 1460 is [5, 180].
    let cases: [(&str, Options, Option<Options>); 9] = [
        ("first", &[2, 4, 35, 0], Some(&[2, 4, 5, 180])),
        ("at an odd offset", &[3, 3, 7, 2, 4, 35, 0, 0], Some(&[3, 3, 7, 2, 4, 5, 180, 0])),
        ("last", &[1, 1, 4, 2, 2, 4, 35, 0], Some(&[1, 1, 4, 2, 2, 4, 5, 180])),
        ("small already", &[2, 4, 2, 24], None),
        ("absent", &[], None),
        ("after the end of the list", &[0, 2, 2, 4, 35, 0, 0, 0], None),
        ("after an option of no length", &[8, 0, 2, 4, 35, 0, 0, 0], None),
        ("within another option", &[30, 6, 2, 4, 35, 0, 0, 0], None),
        ("cut off by the header's end", &[1, 1, 2, 4], None),
    ];
    for (case, options, lowered) in cases {
        let expected = syn(MAPPED, lowered.unwrap_or(options));
        assert_eq!(through(&rig, WanEgress, &syn(HOST, options)), Ok(expected), "{case}");
    }
}
