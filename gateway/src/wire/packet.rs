//! Reads from the start of an IP packet which flow it belongs to.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice};
use gateway_common::firewall6::has_ports;

use crate::net::Protocol;

const ICMP_HEADER_LEN: usize = 8;

/// A DS-Lite tunnel's packet is described by the one inside. A port that the packet does not show is zero, and both
/// ports of an ICMP query are its identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Headers {
    pub protocol: Protocol,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The outer source and destination.
    pub tunnel: Option<(Ipv6Addr, Ipv6Addr)>,
}

/// Names the datagram that a fragment is part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Datagram(IpAddr, IpAddr, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub headers: Headers,
    /// Those of the packet that an ICMP error is about.
    pub quoted: Option<Headers>,
    /// The outermost datagram that it is a fragment of, and that inside its tunnel.
    pub fragment_of: [Option<Datagram>; 2],
}

impl Packet {
    /// `bytes` may be cut short anywhere behind the IP header.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (mut packet, quote) = Self::read_tunnelled(bytes)?;
        packet.quoted = quote.and_then(Self::read_tunnelled).map(|(quoted, _)| {
            // The error takes the tunnel in the other direction than the packet that it quotes.
            let tunnel = packet.headers.tunnel.map(|(source, destination)| (destination, source));
            Headers { tunnel: quoted.headers.tunnel.or(tunnel), ..quoted.headers }
        });
        Some(packet)
    }

    /// Also returns the quote, if the packet is an ICMP error.
    fn read_tunnelled(bytes: &[u8]) -> Option<(Self, Option<&[u8]>)> {
        let (outer, payload) = Self::read_plain(bytes)?;
        let Headers { protocol, source, destination, .. } = outer.headers;
        let inner = (protocol.0 == IpNumber::IPV4.0).then(|| Self::read_plain(payload)).flatten();
        let (packet, payload) = match (source.ip(), destination.ip(), inner) {
            (IpAddr::V6(from), IpAddr::V6(to), Some((inner, payload))) => {
                let headers = Headers { tunnel: Some((from, to)), ..inner.headers };
                (
                    Self { headers, quoted: None, fragment_of: [outer.fragment_of[0], inner.fragment_of[0]] },
                    payload,
                )
            }
            _ => (outer, payload),
        };
        let is_error = matches!(
            (packet.headers.protocol, payload.first()),
            (Protocol::ICMP, Some(3 | 11 | 12)) | (Protocol::ICMPV6, Some(1..=4))
        );
        Some((packet, payload.get(ICMP_HEADER_LEN..).filter(|_| is_error)))
    }

    /// Also returns the payload, which is empty for any fragment but the first.
    fn read_plain(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (ip, _) = LaxIpSlice::from_slice(bytes).ok()?;
        let (protocol, fragment) = (Protocol(ip.payload_ip_number().0), fragment_of(&ip));
        let payload = if is_later_fragment(&ip) { &[] } else { ip.payload().payload };
        let ports = match (protocol, payload) {
            (Protocol::ICMP, &[0 | 8 | 13 | 14, _, _, _, high, low, ..])
            | (Protocol::ICMPV6, &[128 | 129, _, _, _, high, low, ..]) => [[high, low]; 2],
            (_, &[a, b, c, d, ..]) if has_ports(protocol.0) => [[a, b], [c, d]],
            _ => [[0; 2]; 2],
        };
        let ([from, to], source, destination) =
            (ports.map(u16::from_be_bytes), ip.source_addr(), ip.destination_addr());
        let headers = Headers {
            protocol,
            source: (source, from).into(),
            destination: (destination, to).into(),
            tunnel: None,
        };
        let fragment_of = fragment.map(|(identification, _)| Datagram(source, destination, identification));
        Some((Self { headers, quoted: None, fragment_of: [fragment_of, None] }, payload))
    }
}

/// A fragment's identification and offset.
fn fragment_of(ip: &LaxIpSlice) -> Option<(u32, u16)> {
    match ip {
        LaxIpSlice::Ipv4(ip) => {
            let header = ip.header();
            header
                .is_fragmenting_payload()
                .then(|| (header.identification().into(), header.fragments_offset().value()))
        }
        LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().find_map(|header| match header {
            Ipv6ExtensionSlice::Fragment(it) => Some((it.identification(), it.fragment_offset().value())),
            _ => None,
        }),
    }
}

pub fn is_later_fragment(ip: &LaxIpSlice) -> bool {
    fragment_of(ip).is_some_and(|(_, offset)| offset != 0)
}
