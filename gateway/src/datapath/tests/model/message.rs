//! What goes in and what must come out. Both are encoded afresh by etherparse, checksums included.

use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::icmpv4::{DestUnreachableHeader, TimeExceededCode};
use etherparse::{Icmpv4Type, PacketBuilder};

use super::cases::{Flow, Shape, Transport};
use super::connection::{Segment, Side};
use crate::datapath::tests::packets::{ETHERNET, GATEWAY_MAC, Kind, Packet};
use crate::datapath::tests::rig::EXTERNAL;

pub const TTL: u8 = 64;
const IP_HEADER: usize = 20;
/// Half the sequence space from the others.
const STRAY_SEQUENCE: u32 = 1 << 31;

#[derive(Clone, Copy, Debug)]
pub struct Error {
    pub from_router: bool,
    pub whole: bool,
}

/// A packet of a flow, or an error about a packet that went the other way.
#[derive(Debug)]
pub struct Message<'a> {
    pub flow: Flow,
    pub from: Side,
    pub shape: &'a Shape,
    pub error: Option<Error>,
}

impl Message<'_> {
    pub fn segment(&self) -> Segment {
        Segment { kind: self.kind(self.from), stray: self.shape.stray }
    }

    /// The frame, with `near` as the flow's internal or external endpoint.
    pub fn frame(&self, near: SocketAddrV4, ttl: u8) -> Vec<u8> {
        let Some(error) = self.error else { return self.packet(self.from, near, ttl) };
        let (remote, is_translated) = (*self.flow.remote.ip(), *near.ip() == EXTERNAL);
        let (other, from, to) = match (self.from, error.from_router) {
            (Side::Inside, true) if !is_translated => (Side::Outside, Ipv4Addr::new(192, 168, 1, 2), remote),
            (Side::Inside, _) => (Side::Outside, *near.ip(), remote),
            (Side::Outside, true) => (Side::Inside, Ipv4Addr::new(192, 0, 2, 1), *near.ip()),
            (Side::Outside, false) => (Side::Inside, remote, *near.ip()),
        };
        let kind = if error.from_router {
            Icmpv4Type::TimeExceeded(TimeExceededCode::TtlExceededInTransit)
        } else {
            Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Port)
        };
        let quote = &self.packet(other, near, 1)[ETHERNET..];
        let quote = if error.whole { quote } else { &quote[..IP_HEADER + 8] };
        let mut frame = Vec::new();
        let ip = PacketBuilder::ethernet2([2; 6], GATEWAY_MAC).ipv4(from.octets(), to.octets(), ttl);
        ip.icmpv4(kind).write(&mut frame, quote).unwrap();
        frame
    }

    /// The source port or identifier in a frame that is this outbound packet.
    pub fn source_port(&self, frame: &[u8]) -> u16 {
        let at = ETHERNET + IP_HEADER + if self.flow.transport == Transport::Echo { 4 } else { 0 };
        u16::from_be_bytes([frame[at], frame[at + 1]])
    }

    fn kind(&self, from: Side) -> Kind {
        match (self.flow.transport, from) {
            (Transport::Udp, _) => Kind::Udp,
            (Transport::Tcp, _) => Kind::Tcp(self.shape.flags),
            (Transport::Echo, Side::Inside) => Kind::EchoRequest,
            (Transport::Echo, Side::Outside) => Kind::EchoReply,
        }
    }

    fn packet(&self, side: Side, near: SocketAddrV4, ttl: u8) -> Vec<u8> {
        let (from, to) =
            if side == Side::Inside { (near, self.flow.remote) } else { (self.flow.remote, near) };
        let packet = Packet { ttl, payload: self.shape.payload.clone(), ..self.kind(side).between(from, to) };
        let mut frame = packet.frame_at(if self.shape.stray { STRAY_SEQUENCE } else { 1 });
        if packet.kind == Kind::Udp && self.shape.no_checksum {
            frame[ETHERNET + IP_HEADER + 6..][..2].fill(0);
        }
        frame
    }
}
