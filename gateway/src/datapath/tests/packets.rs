//! Packets as values. etherparse encodes them, so no checksum here comes from our own arithmetic.

use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TcpHeader, TransportSlice};
use gateway_common::session::TcpFlags;

use crate::net::Protocol;

/// The address of both of the gateway's interfaces.
pub const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const ETHERNET: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Udp,
    Tcp(u8),
    /// The source port is the identifier.
    EchoRequest,
    /// The destination port is the identifier.
    EchoReply,
}

pub const SYN: Kind = Kind::Tcp(TcpFlags::SYN);
pub const SYN_ACK: Kind = Kind::Tcp(TcpFlags::SYN | TcpFlags::ACK);
pub const ACK: Kind = Kind::Tcp(TcpFlags::ACK);
pub const FIN: Kind = Kind::Tcp(TcpFlags::FIN | TcpFlags::ACK);
pub const RST: Kind = Kind::Tcp(TcpFlags::RST);

impl Kind {
    pub fn protocol(self) -> Protocol {
        match self {
            Self::Udp => Protocol::UDP,
            Self::Tcp(_) => Protocol::TCP,
            Self::EchoRequest | Self::EchoReply => Protocol(1),
        }
    }

    pub fn between(self, from: SocketAddrV4, to: SocketAddrV4) -> Packet {
        Packet { kind: self, from, to, ttl: 64, payload: b"payload".to_vec() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    pub kind: Kind,
    pub from: SocketAddrV4,
    pub to: SocketAddrV4,
    pub ttl: u8,
    pub payload: Vec<u8>,
}

impl Packet {
    /// A frame to the loopback interface's address, which test runs use for TC.
    pub fn frame(&self) -> Vec<u8> {
        self.frame_at(1)
    }

    /// The frame with this sequence number, if it is TCP.
    pub fn frame_at(&self, sequence: u32) -> Vec<u8> {
        let (from, to) = (self.from, self.to);
        let ip = PacketBuilder::ethernet2([2; 6], GATEWAY_MAC).ipv4(
            from.ip().octets(),
            to.ip().octets(),
            self.ttl,
        );
        let mut frame = Vec::new();
        match self.kind {
            Kind::Udp => ip.udp(from.port(), to.port()).write(&mut frame, &self.payload),
            Kind::EchoRequest => ip.icmpv4_echo_request(from.port(), 1).write(&mut frame, &self.payload),
            Kind::EchoReply => ip.icmpv4_echo_reply(to.port(), 1).write(&mut frame, &self.payload),
            Kind::Tcp(flags) => {
                let mut tcp = TcpHeader::new(from.port(), to.port(), sequence, 4096);
                [tcp.fin, tcp.syn, tcp.rst, tcp.ack] =
                    [TcpFlags::FIN, TcpFlags::SYN, TcpFlags::RST, TcpFlags::ACK]
                        .map(|flag| flags & flag != 0);
                ip.tcp_header(tcp).write(&mut frame, &self.payload)
            }
        }
        .unwrap();
        frame
    }

    /// What `self` has become in `frame`. Every byte, checksums included, must be that of a fresh encoding.
    #[track_caller]
    pub fn rewritten(&self, frame: &[u8]) -> Self {
        let sliced = SlicedPacket::from_ethernet(frame).unwrap();
        let Some(NetSlice::Ipv4(ip)) = &sliced.net else { panic!("not IPv4: {frame:?}") };
        let (from_port, to_port) = match sliced.transport.as_ref().unwrap() {
            TransportSlice::Udp(udp) => (udp.source_port(), udp.destination_port()),
            TransportSlice::Tcp(tcp) => (tcp.source_port(), tcp.destination_port()),
            _ => {
                let identifier = u16::from_be_bytes([frame[ETHERNET + 24], frame[ETHERNET + 25]]);
                match self.kind {
                    Kind::EchoRequest => (identifier, self.to.port()),
                    _ => (self.from.port(), identifier),
                }
            }
        };
        let packet = Self {
            from: SocketAddrV4::new(Ipv4Addr::from(ip.header().source()), from_port),
            to: SocketAddrV4::new(Ipv4Addr::from(ip.header().destination()), to_port),
            ttl: ip.header().ttl(),
            ..self.clone()
        };
        assert_eq!(frame[ETHERNET..], packet.frame()[ETHERNET..], "{self:?} became {packet:?}");
        packet
    }
}
