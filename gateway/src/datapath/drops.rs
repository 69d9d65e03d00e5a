//! Reads the packets that the programs drop, while they are asked to report them.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, RingBuf};
use etherparse::{IpNumber, Ipv6Header, LaxIpSlice};
use gateway_common::counters::DropReason;
use gateway_common::firewall6::has_ports;
use gateway_common::monitor::{RING_BYTES, Sample};
use gateway_common::settings::Features;
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::listing::ipv4_endpoint;
use super::pins::Pins;
use super::{Datapath, ETHERNET_HEADER_LEN};
use crate::host::{Network, detour};
use crate::net::Protocol;
use crate::wire::packet::is_later_fragment;

/// The programs stop reporting this long after they were last asked to, so a dead daemon leaves no cost.
const LEASE: Duration = Duration::from_secs(30);
const ICMP_HEADER_LEN: usize = 8;
/// Lower ICMPv6 types are errors (RFC 4443 §2.1).
const FIRST_INFORMATIONAL: u8 = 128;
const RING_SAMPLES: usize = RING_BYTES as usize / size_of::<Sample>();

/// What a dropped packet's headers say, as far as they can be read.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DroppedPacket {
    pub interface: String,
    /// From the IP header on.
    pub bytes: u32,
    pub protocol: Option<String>,
    pub source: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination: Option<IpAddr>,
    pub destination_port: Option<u16>,
    /// Where the mapping of its destination leads.
    pub internal: Option<SocketAddr>,
    /// The far end of the DS-Lite tunnel that it came from or was bound for.
    pub tunnel: Option<Ipv6Addr>,
}

pub struct Drops(RingBuf<MapData>);

impl Drops {
    /// What an earlier reader left is discarded.
    pub fn open(pin_dir: &Path) -> Result<Self> {
        let map = MapData::from_pin(Pins::at(pin_dir).maps().join("drops"));
        let mut drops = Self(Map::RingBuf(map.context("cannot open the ring of drops")?).try_into()?);
        drops.samples().for_each(drop);
        Ok(drops)
    }

    /// Each packet with its reason.
    pub fn take(&mut self, datapath: &Datapath, network: &Network) -> Vec<(&'static str, DroppedPacket)> {
        let read = |sample: Sample| {
            let reason = DropReason::from_number(sample.reason);
            let link = network.link_at(sample.interface);
            let start = if link.is_some_and(|link| link.mac.is_none()) { 0 } else { ETHERNET_HEADER_LEN };
            let mut packet = DroppedPacket {
                interface: link.map_or_else(|| sample.interface.to_string(), |link| link.name.clone()),
                bytes: sample.len.saturating_sub(start.into()),
                ..DroppedPacket::default()
            };
            let head = sample.head().get(start.into()..).unwrap_or_default();
            let original = datapath.quoted_in_own_error(reason, &packet.interface, head);
            packet.bytes = original.and_then(stated_len).unwrap_or(packet.bytes);
            packet.read(original.unwrap_or(head));
            datapath.name_hosts(&mut packet);
            (reason.name(), packet)
        };
        self.samples().map(read).collect()
    }

    /// No more than the ring holds, however fast it refills.
    fn samples(&mut self) -> impl Iterator<Item = Sample> {
        let next = || {
            let (item, mut sample) = (self.0.next()?, Sample::default());
            sample.as_mut_bytes().iter_mut().zip(item.iter()).for_each(|(to, from)| *to = *from);
            Some(sample)
        };
        std::iter::from_fn(next).take(RING_SAMPLES)
    }
}

impl DroppedPacket {
    /// `head` begins at an IP header. A tunnel's packet is described by the one inside.
    fn read(&mut self, head: &[u8]) {
        let Ok((ip, _)) = LaxIpSlice::from_slice(head) else { return };
        let (payload, protocol) = (ip.payload().payload, ip.payload_ip_number());
        self.protocol = Some(Protocol(protocol.0).name());
        (self.source, self.destination) = (Some(ip.source_addr()), Some(ip.destination_addr()));
        match (ip.source_addr(), payload) {
            _ if is_later_fragment(&ip) => {}
            (IpAddr::V6(sender), _) if protocol == IpNumber::IPV4 => {
                self.tunnel = Some(sender);
                self.read(payload);
            }
            (_, &[a, b, c, d, ..]) if has_ports(protocol.0) => {
                self.source_port = Some(u16::from_be_bytes([a, b]));
                self.destination_port = Some(u16::from_be_bytes([c, d]));
            }
            _ => {}
        }
    }
}

fn stated_len(head: &[u8]) -> Option<u32> {
    Some(match LaxIpSlice::from_slice(head).ok()?.0 {
        LaxIpSlice::Ipv4(ip) => ip.header().total_len().into(),
        LaxIpSlice::Ipv6(ip) => u32::from(ip.header().payload_length()) + Ipv6Header::LEN as u32,
    })
}

impl Datapath {
    /// Has the programs report what they drop for the next while, or stop that.
    pub fn report_drops(&self, on: bool) -> io::Result<()> {
        let until = if on { self.now()?.saturating_add(self.clock.ticks(LEASE)) } else { 0 };
        self.maps.watched.set(&0, until)
    }

    /// NAT64 turns a packet that it cannot translate into the ICMP error about it, and then drops that.
    fn quoted_in_own_error<'a>(
        &self,
        reason: DropReason,
        interface: &str,
        head: &'a [u8],
    ) -> Option<&'a [u8]> {
        let (ip, _) = LaxIpSlice::from_slice(head).ok()?;
        let (&[kind, ..], quote) = ip.payload().payload.split_first_chunk::<ICMP_HEADER_LEN>()?;
        let is_own = match &ip {
            // It cannot be the packet that was dropped for its options, since it has none.
            LaxIpSlice::Ipv4(ip) => {
                reason == DropReason::IpOptions
                    && ip.payload_ip_number() == IpNumber::ICMP
                    && ip.header().options().is_empty()
            }
            // What hosts send into the detour is for the prefix, never from it.
            LaxIpSlice::Ipv6(ip) => {
                (interface, ip.payload().ip_number) == (detour::FAR, IpNumber::IPV6_ICMP)
                    && kind < FIRST_INFORMATIONAL
                    && self.maps.nat64.get(&0).ok()?.contains(&ip.header().source_addr().into())
            }
        };
        (is_own && self.features.any(Features::NAT64)).then_some(quote)
    }

    /// Adds the host that a packet was for, and puts hosts' own addresses in the place of stand-ins.
    fn name_hosts(&self, packet: &mut DroppedPacket) {
        let protocol =
            [Protocol::TCP, Protocol::UDP].into_iter().find(|it| Some(it.name()) == packet.protocol);
        let destination = packet.destination.zip(packet.destination_port).map(SocketAddr::from);
        let external = protocol.zip(destination).and_then(|(protocol, end)| ipv4_endpoint(protocol, end));
        if let Some(mapping) = external.and_then(|external| self.maps.mappings.get(&external).ok()) {
            let internal = self.internal_at(mapping.internal);
            packet.internal = Some(internal.endpoint()).filter(|&end| Some(end) != destination);
            packet.tunnel = packet.tunnel.or(internal.host.tunnel);
        }
        for end in [&mut packet.source, &mut packet.destination].into_iter().flatten() {
            if let IpAddr::V4(address) = *end {
                let host = self.host_at(address.into());
                (*end, packet.tunnel) = (host.address, packet.tunnel.or(host.tunnel));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    fn read(head: &[u8]) -> DroppedPacket {
        let mut packet = DroppedPacket::default();
        packet.read(head);
        packet
    }

    #[test]
    fn ports_are_read_only_where_a_packet_has_them() {
        let mut bytes = Vec::new();
        PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64).udp(5, 6).write(&mut bytes, &[0; 900]).unwrap();
        for (case, len, flags, protocol, port) in [
            ("cut short", 24, 0, Some("udp"), Some(6)),
            ("cut in the ports", 23, 0, Some("udp"), None),
            ("cut in the IP header", 19, 0, None, None),
            ("a first fragment", 100, 0x20, Some("udp"), Some(6)),
            ("a later fragment", 100, 0x01, Some("udp"), None),
        ] {
            bytes[6] = flags;
            let packet = read(&bytes[..len]);
            assert_eq!((packet.protocol.as_deref(), packet.destination_port), (protocol, port), "{case}");
        }
    }
}
