//! Translates one end of an IPv4 packet in place, and counts its hop.

use gateway_common::checksum::Sum;
use gateway_common::endpoint::{Endpoint, ICMP, TCP, UDP};
use gateway_common::session::Direction;

use super::path::Path;
use crate::base::kernel::{Bytes, Frame};
use crate::net::ipv4::{End, IP_CHECKSUM, IP_TTL, IPV4_LEN, Ipv4};
use crate::net::packet::Packet;

/// `start` is the offset of the IP header.
#[inline(always)]
pub fn rewrite<P: Path>(
    frame: &Frame<P>,
    start: usize,
    packet: &Packet,
    to: &Endpoint,
    direction: Direction,
) {
    let end = End::near(direction);
    let address = Sum::default().replace(frame.load(start + end.address()).unwrap_or(0), to.address.0);
    count_hop(frame, start, address);
    frame.store(start + end.address(), to.address);
    set_port(frame, start + IPV4_LEN, packet, to, (end, address));
}

/// Sets the port of one end, and updates the checksum for that and for a change of the pseudo-header.
#[inline(always)]
pub fn set_port<P: Path>(
    frame: &Frame<P>,
    transport: usize,
    packet: &Packet,
    to: &Endpoint,
    (end, change): (End, Sum),
) {
    // Each protocol has its own stores, because the verifier wants constant offsets.
    match packet.key.near.protocol {
        TCP => store(frame, (TCP, transport), packet, to, (end, change)),
        UDP => store(frame, (UDP, transport), packet, to, (end, change)),
        _ => store(frame, (ICMP, transport), packet, to, (end, change)),
    }
}

#[inline(always)]
fn store<P: Path>(
    frame: &Frame<P>,
    (protocol, transport): (u8, usize),
    packet: &Packet,
    to: &Endpoint,
    (end, change): (End, Sum),
) {
    frame.store(transport + end.port(protocol), to.port);
    P::mend_checksum(frame, (protocol, transport + End::checksum(protocol)), packet, change, to.port);
}

/// Counts the hop of the packet at `start`, and updates its header's checksum for that and for `change`.
#[inline(always)]
pub fn count_hop<P: Path>(frame: &Frame<P>, start: usize, change: Sum) {
    if let Some(ip) = frame.load::<Ipv4>(start) {
        let ttl = ip.ttl.wrapping_sub(1);
        frame.store(start + IP_TTL, ttl);
        frame.store(start + IP_CHECKSUM, change.replace(ip.ttl.into(), ttl.into()).apply(ip.checksum));
    }
}
