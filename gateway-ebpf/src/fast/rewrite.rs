//! Translates one end of an IPv4 packet in place, and counts its hop.

use gateway_common::checksum::Sum;
use gateway_common::endpoint::{Endpoint, ICMP, TCP, UDP};
use gateway_common::session::Direction;

use crate::base::kernel::{ETHERNET_LEN, Frame};
use crate::net::ipv4::{End, IP_CHECKSUM, IP_TTL, IPV4_LEN, Ipv4};
use crate::net::packet::Packet;

const TRANSPORT: usize = ETHERNET_LEN + IPV4_LEN;

#[inline(always)]
pub fn rewrite(frame: &Frame, ip: &Ipv4, packet: &Packet, to: &Endpoint, direction: Direction) {
    let from = &packet.key.near;
    let address = Sum::default().replace(from.address.0, to.address.0);
    let ttl = address.replace(ip.ttl.into(), u32::from(ip.ttl) - 1);
    frame.store(ETHERNET_LEN + IP_TTL, ip.ttl - 1);
    frame.store(ETHERNET_LEN + IP_CHECKSUM, ttl.apply(ip.checksum));
    let port = |sum: Sum| sum.replace(from.port.0.into(), to.port.0.into());
    // Each protocol has its own stores, because the verifier wants constant offsets.
    match from.protocol {
        TCP => store(frame, TCP, End::near(direction), to, port(address).apply(packet.checksum)),
        UDP => store(frame, UDP, End::near(direction), to, port(address).apply_udp(packet.checksum)),
        _ => {
            let checksum = port(Sum::default()).apply(packet.checksum);
            // This echo reply may be all zeros, for which only ones are right (RFC 1624 §3).
            let checksum = if checksum | to.port.0 == 0 { u16::MAX } else { checksum };
            store(frame, ICMP, End::near(direction), to, checksum);
        }
    }
}

#[inline(always)]
fn store(frame: &Frame, protocol: u8, end: End, to: &Endpoint, checksum: u16) {
    frame.store(ETHERNET_LEN + end.address(), to.address);
    frame.store(TRANSPORT + end.port(protocol), to.port);
    frame.store(TRANSPORT + End::checksum(protocol), checksum);
}

/// Counts the hop of a packet at `start` that is not translated.
#[inline(always)]
pub fn count_hop(frame: &Frame, start: usize, ip: &Ipv4) {
    let change = Sum::default().replace(ip.ttl.into(), u32::from(ip.ttl) - 1);
    frame.store(start + IP_TTL, ip.ttl - 1);
    frame.store(start + IP_CHECKSUM, change.apply(ip.checksum));
}
