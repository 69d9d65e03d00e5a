//! The load's flows, and their frames on each side of a gateway.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};

use anyhow::{Context, Result, bail, ensure};
use etherparse::{
    EtherType, Icmpv4Type, IpNumber, Ipv6Header, NetSlice, PacketBuilder, SlicedPacket, TransportSlice,
};
use gateway::lab::{CLIENT, REMOTE};

use crate::addressing::Addressing;

pub const FIRST_PORT: u16 = 1024;
/// The smallest Ethernet frame, without its checksum. IPv6 adds to it.
pub const FRAME_BYTES: usize = 60;
/// Further remote hosts, from the range for benchmarks.
pub const REMOTES: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 0);
pub const DISCARD: u16 = 9;
const ETHERNET: usize = 14;
const PAYLOAD: &[u8; FRAME_BYTES - ETHERNET - 20 - 8] = b"portgate benchmark";
const TCP_PAYLOAD: usize = FRAME_BYTES - ETHERNET - 20 - 20;
const HOPS: u8 = 64;
/// Begins the payload of a frame whose arrival the sink times. Its number follows.
pub const TAG: [u8; 4] = *b"tag#";
/// What makes a frame longer than the smallest.
static PADDING: [u8; 1500] = [0; _];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Udp,
    Tcp,
    /// Echo, whose identifier counts as the near port.
    Icmp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Outbound,
    Inbound,
}

/// Which packet of a flow. Only TCP tells the first seven apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Open,
    Answer,
    Data,
    /// The last segment of a handshake, with no data.
    Acknowledge,
    /// The three segments that close a connection in which no data was sent.
    Close,
    CloseToo,
    AcknowledgeClose,
    /// A datagram that is so many bytes longer than the smallest.
    Padded(u16),
    /// The same with [`TAG`] and a number.
    Tagged {
        padding: u16,
        number: u32,
    },
}

impl Step {
    fn padding(self) -> &'static [u8] {
        match self {
            Self::Padded(padding) | Self::Tagged { padding, .. } => &PADDING[..padding.into()],
            _ => &[],
        }
    }

    fn datagram(self) -> Vec<u8> {
        let mut payload = [PAYLOAD, self.padding()].concat();
        if let Self::Tagged { number, .. } = self {
            payload[..8].copy_from_slice([TAG, number.to_be_bytes()].as_flattened());
        }
        payload
    }
}

/// A datagram that is sound, but has zero in the place of its checksum.
#[derive(Debug, thiserror::Error)]
#[error("it has no UDP checksum")]
pub struct NoChecksum(pub Flow);

/// How a link carries a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carriage {
    Ipv4,
    /// Translated by RFC 7915.
    Ipv6(Addressing),
    /// IPv4 in IPv6.
    Tunnel(Addressing),
}

/// A flow on one side of a gateway. Its near end is the internal endpoint, or the external one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flow {
    pub protocol: Protocol,
    pub near: SocketAddrV4,
    pub remote: SocketAddrV4,
}

/// `count` flows of the client. They use `ports` ports, and as many remote hosts as that takes.
pub fn flows(protocol: Protocol, count: usize, ports: usize) -> Vec<Flow> {
    let remotes = std::iter::once(REMOTE).chain((REMOTES.to_bits() + 1..).map(Ipv4Addr::from_bits));
    let remote_port = if protocol == Protocol::Icmp { 0 } else { DISCARD };
    let to = |remote| {
        (FIRST_PORT..=u16::MAX).take(ports).map(move |port| Flow {
            protocol,
            near: SocketAddrV4::new(CLIENT, port),
            remote: SocketAddrV4::new(remote, remote_port),
        })
    };
    remotes.flat_map(to).take(count).collect()
}

/// Held in place, so that a burst is one run of memory. All frames share their padding.
pub struct Frame {
    bytes: [u8; FRAME_BYTES + Ipv6Header::LEN],
    len: u16,
    padding: u16,
}

impl Frame {
    pub fn parts(&self) -> [&[u8]; 2] {
        [&self.bytes[..self.len.into()], &PADDING[..self.padding.into()]]
    }
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Outbound, Self::Inbound];

    /// Turns the near and the remote end into source and destination, and back.
    pub fn order<T>(self, a: T, b: T) -> (T, T) {
        if self == Self::Outbound { (a, b) } else { (b, a) }
    }
}

impl Carriage {
    /// `macs` is the destination, then the source.
    pub fn encode(self, macs: &[[u8; 6]; 2], flow: Flow, direction: Direction, step: Step) -> Result<Frame> {
        let packet = self.packet(flow, direction, step)?;
        let ether_type = if self == Self::Ipv4 { EtherType::IPV4 } else { EtherType::IPV6 };
        let mut frame = Frame { bytes: [0; _], len: 0, padding: step.padding().len() as u16 };
        let (outer, unpadded) = (self.outer(flow, direction, &packet), packet.len() - step.padding().len());
        for part in [macs.as_flattened(), &ether_type.0.to_be_bytes(), &outer, &packet[..unpadded]] {
            frame.bytes[frame.len.into()..][..part.len()].copy_from_slice(part);
            frame.len += part.len() as u16;
        }
        Ok(frame)
    }

    /// The flow of a frame that has arrived. Fails unless its checksums and contents are right.
    pub fn decode(self, frame: &[u8], direction: Direction, step: Step) -> Result<Flow> {
        let start = ETHERNET + if matches!(self, Self::Tunnel(_)) { Ipv6Header::LEN } else { 0 };
        let got = SlicedPacket::from_ip(frame.get(start..).context("it is cut short")?)?;
        let flow = flow_of(&got, self, direction)?;
        let packet = self.packet(flow, direction, step)?;
        let due = SlicedPacket::from_ip(&packet)?;
        ensure!(addresses(&got)? == addresses(&due)?, "its addresses are wrong");
        // The outer header's addresses, if there is one.
        let outer = self.outer(flow, direction, &packet);
        ensure!(frame[ETHERNET..start].get(8..) == outer.get(8..), "it is in the wrong tunnel");
        if let (Some(TransportSlice::Udp(got)), Some(TransportSlice::Udp(due))) =
            (&got.transport, &due.transport)
        {
            ensure!(got.checksum() != 0 || got.payload() != due.payload(), NoChecksum(flow));
        }
        let [got, due] = [&got, &due].map(|packet| packet.ip_payload().map(|it| it.payload));
        ensure!(got == due, "its checksum or its contents are wrong");
        Ok(flow)
    }

    /// The bytes that a frame has beyond those of plain IPv4.
    pub fn overhead(self) -> u16 {
        match self {
            Self::Ipv4 => 0,
            Self::Ipv6(_) => 20,
            Self::Tunnel(_) => 40,
        }
    }

    /// Where a datagram's payload begins in its frame.
    pub fn payload_offset(self) -> usize {
        FRAME_BYTES - PAYLOAD.len() + usize::from(self.overhead())
    }

    /// Where the four bytes that tell the near address are in a frame, and what stands there for `near`.
    pub fn near_word(self, direction: Direction, near: Ipv4Addr) -> (usize, Ipv4Addr) {
        match self {
            Self::Ipv4 => (ETHERNET + direction.order(12, 16).0, near),
            Self::Ipv6(addressing) => {
                let (offset, word) = addressing.near.word(near);
                (ETHERNET + direction.order(8, 24).0 + offset, word)
            }
            Self::Tunnel(_) => (ETHERNET + Ipv6Header::LEN + direction.order(12, 16).0, near),
        }
    }

    fn outer(self, flow: Flow, direction: Direction, packet: &[u8]) -> Vec<u8> {
        let Self::Tunnel(addressing) = self else { return Vec::new() };
        let (near, far) = addressing.embed(flow.near, *flow.remote.ip());
        let (source, destination) = direction.order(near.octets(), far.octets());
        let (payload_length, next_header) = (packet.len() as u16, IpNumber::IPV4);
        Ipv6Header { payload_length, next_header, hop_limit: HOPS, source, destination, ..Default::default() }
            .to_bytes()
            .to_vec()
    }

    fn packet(
        self,
        Flow { protocol, near, remote }: Flow,
        direction: Direction,
        step: Step,
    ) -> Result<Vec<u8>> {
        let (from, to) = direction.order(near, remote);
        let ip = if let Self::Ipv6(addressing) = self {
            let (near, far) = addressing.embed(near, *remote.ip());
            let (from, to) = direction.order(near, far);
            PacketBuilder::ipv6(from.octets(), to.octets(), HOPS)
        } else {
            PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), HOPS)
        };
        let mut packet = Vec::with_capacity(size_of::<Frame>() + step.padding().len());
        match (protocol, direction) {
            (Protocol::Udp, _) => ip.udp(from.port(), to.port()).write(&mut packet, &step.datagram()),
            (Protocol::Icmp, Direction::Outbound) => {
                ip.icmpv4_echo_request(near.port(), 0).write(&mut packet, PAYLOAD)
            }
            (Protocol::Icmp, Direction::Inbound) => {
                ip.icmpv4_echo_reply(near.port(), 0).write(&mut packet, PAYLOAD)
            }
            (Protocol::Tcp, _) => {
                // Both ends count from 1000, and send their first segment again and again: it is
                // always in the window. PSH keeps GRO from holding it back.
                let tcp = |sequence| ip.tcp(from.port(), to.port(), sequence, u16::MAX);
                match step {
                    Step::Open => tcp(1000).syn().write(&mut packet, &[]),
                    Step::Answer => tcp(1000).syn().ack(1001).write(&mut packet, &[]),
                    Step::Acknowledge => tcp(1001).ack(1001).write(&mut packet, &[]),
                    Step::Close => tcp(1001).fin().ack(1001).write(&mut packet, &[]),
                    Step::CloseToo => tcp(1001).fin().ack(1002).write(&mut packet, &[]),
                    Step::AcknowledgeClose => tcp(1002).ack(1002).write(&mut packet, &[]),
                    Step::Data | Step::Padded(_) | Step::Tagged { .. } => {
                        tcp(1001).psh().ack(1001).write(&mut packet, &PAYLOAD[..TCP_PAYLOAD])
                    }
                }
            }
        }?;
        Ok(packet)
    }
}

fn flow_of(packet: &SlicedPacket, carriage: Carriage, direction: Direction) -> Result<Flow> {
    let (source, destination) = addresses(packet)?;
    let (near, remote) = match (direction.order(source, destination), carriage) {
        ((IpAddr::V4(near), IpAddr::V4(remote)), _) => (near, remote),
        ((IpAddr::V6(near), IpAddr::V6(far)), Carriage::Ipv6(addressing)) => addressing.extract(near, far),
        _ => bail!("it is of the wrong family"),
    };
    let (protocol, (near_port, remote_port)) = match &packet.transport {
        Some(TransportSlice::Udp(udp)) => {
            (Protocol::Udp, direction.order(udp.source_port(), udp.destination_port()))
        }
        Some(TransportSlice::Tcp(tcp)) => {
            (Protocol::Tcp, direction.order(tcp.source_port(), tcp.destination_port()))
        }
        Some(TransportSlice::Icmpv4(icmp)) => match icmp.icmp_type() {
            Icmpv4Type::EchoRequest(echo) | Icmpv4Type::EchoReply(echo) => (Protocol::Icmp, (echo.id, 0)),
            other => bail!("it is {other:?}"),
        },
        _ => bail!("its protocol is not the load's"),
    };
    Ok(Flow {
        protocol,
        near: SocketAddrV4::new(near, near_port),
        remote: SocketAddrV4::new(remote, remote_port),
    })
}

/// The source and the destination, from a sound header.
fn addresses(packet: &SlicedPacket) -> Result<(IpAddr, IpAddr)> {
    match &packet.net {
        Some(NetSlice::Ipv4(ip)) => {
            let header = ip.header().to_header();
            ensure!(
                header.header_checksum == header.calc_header_checksum(),
                "its header's checksum is wrong"
            );
            Ok((header.source.into(), header.destination.into()))
        }
        Some(NetSlice::Ipv6(ip)) => Ok((ip.header().source().into(), ip.header().destination().into())),
        _ => bail!("it is not IP"),
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_uppercase())
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.order("outbound", "inbound").0)
    }
}

#[cfg(test)]
mod tests {
    use gateway::lab::{Method, SHARED};

    use super::*;
    use crate::layout::Layout;

    #[test]
    fn a_change_to_any_address_port_or_payload_byte_is_noticed() {
        let borders =
            [Method::MapE, Method::MapT, Method::Lw4o6].map(Layout::Br).into_iter().chain([Layout::Siit]);
        let stateful = [Layout::Home, Layout::Nat64, Layout::Aftr].map(|layout| (layout, CLIENT));
        for (layout, near) in borders.map(|layout| (layout, SHARED)).chain(stateful) {
            let carriage = layout.inside().1;
            for (protocol, direction) in
                [(Protocol::Udp, Direction::Outbound), (Protocol::Tcp, Direction::Inbound)]
            {
                let flow = Flow { near: SocketAddrV4::new(near, 1232), ..flows(protocol, 1, 1)[0] };
                let step = if protocol == Protocol::Udp { Step::Padded(30) } else { Step::Data };
                let frame = carriage.encode(&[[2; 6]; 2], flow, direction, step).unwrap().parts().concat();
                assert_eq!(carriage.decode(&frame, direction, step).unwrap(), flow);
                let (offset, word) = carriage.near_word(direction, near);
                assert_eq!(frame[offset..][..4], word.octets());
                for index in ETHERNET + 8..frame.len() {
                    let mut damaged = frame.clone();
                    damaged[index] ^= 1;
                    assert!(carriage.decode(&damaged, direction, step).is_err(), "{carriage:?} {index}");
                }
            }
        }
    }
}
