//! NAT64 in XDP, for offloaded TCP and UDP flows: both translations in one pass.

use gateway_common::checksum::Sum;
use gateway_common::endpoint::{Endpoint, TCP, UDP};
use gateway_common::session::Direction;
use gateway_common::stand_in::Identity;

use super::prefix::prefix;
use crate::base::kernel::{Bytes, ETHER_TYPE, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHERNET_LEN, Frame};
use crate::fast::admit::{self, Admitted};
use crate::fast::next_hop;
use crate::fast::send::{leads, send};
use crate::net::ipv4::{End, IPV4_LEN, Ipv4};
use crate::net::ipv6::{IPV6_LEN, Ipv6, MINIMUM_MTU};
use crate::net::packet::Packet;
use crate::net::rfc7915::header;
use crate::state::stand_in;

const GROWTH: usize = IPV6_LEN - IPV4_LEN;

/// Reads a plain TCP or UDP packet between a host and the prefix, as the NAT would see it inside.
/// `direction` says which end is the host.
#[inline(always)]
pub fn read(
    bytes: &impl Bytes,
    (old, start): (&Ipv6, usize),
    direction: Direction,
    packet: &mut Packet,
) -> Option<()> {
    let outbound = direction == Direction::OUTBOUND;
    let (host, remote) =
        if outbound { (&old.source, &old.destination) } else { (&old.destination, &old.source) };
    let prefix = prefix().filter(|prefix| matches!(old.next_header, TCP | UDP) && prefix.contains(remote))?;
    let (host, remote) = (stand_in::of(&Identity::ipv6_host(*host))?, prefix.extract(remote));
    let (source, destination) = if outbound { (host, remote) } else { (remote, host) };
    let ip = Ipv4::new(source, destination, old.next_header, old.payload_len().checked_add(IPV4_LEN as u16)?);
    packet.parse(bytes, &ip, (start + GROWTH, start + IPV6_LEN), direction).ok().map(drop)
}

#[inline(always)]
pub fn outbound(frame: &mut Frame) -> Option<u32> {
    let old = &frame.load::<Ipv6>(ETHERNET_LEN).filter(|ip| ip.is_valid() && ip.hop_limit > 1)?;
    let (mut packet, mut to) = (Packet::default(), Endpoint::default());
    read(frame, (old, ETHERNET_LEN), Direction::OUTBOUND, &mut packet)?;
    let (protocol, len, remote) = (old.next_header, old.payload_len(), packet.key.remote_address);
    let covered = Sum::of_addresses(&old.source, &old.destination);
    // A redirect would lose a local sender's request that a device finish the checksum.
    if packet.checksum == old.pseudo_header(protocol).fold() || packet.checksum == 0 {
        return None;
    }
    let cx = admit::admit(&packet, &mut to)?;
    let route =
        next_hop::ipv4(&cx, frame, cx.next_hop, (packet.key.near.address, remote), len + IPV4_LEN as u16)
            .filter(|route| leads(&cx, route, Direction::OUTBOUND))?;
    let mut ip = header::ipv4(old, (to.address, remote), protocol, len);
    ip.ttl -= 1;
    ip.seal();
    frame.move_start(GROWTH as i32)?;
    frame.store(ETHER_TYPE, ETHER_TYPE_IPV4);
    frame.store(ETHERNET_LEN, ip);
    let change = Sum::default().exchange(covered, header::covered_in_ipv4(&ip));
    set_transport(frame, ETHERNET_LEN + IPV4_LEN, &packet, &to, (End::Source, change));
    cx.meter(&packet);
    Some(send(&cx, frame, &route, Direction::OUTBOUND, frame.len()))
}

/// `to` is the flow's translation, whose address stands in for `host`.
#[inline(always)]
pub fn inbound(
    cx: &Admitted,
    frame: &mut Frame,
    (old, packet): (&Ipv4, &Packet),
    to: &Endpoint,
    host: &Identity,
) -> Option<u32> {
    let (len, received) = (old.total_len() - IPV4_LEN as u16, frame.len());
    let too_long = old.may_fragment() && usize::from(len) + IPV6_LEN > MINIMUM_MTU;
    if too_long || packet.checksum == 0 || !matches!(old.protocol, TCP | UDP) {
        return None;
    }
    let mut ip = Ipv6::default();
    (ip.source, ip.destination) = (prefix()?.embed(old.source), host.ipv6);
    ip.describe(old.type_of_service, len, old.protocol, old.ttl - 1);
    let route =
        next_hop::ipv6(cx, frame, cx.next_hop, &ip).filter(|route| leads(cx, route, Direction::INBOUND))?;
    frame.move_start(-(GROWTH as i32))?;
    frame.store(ETHER_TYPE, ETHER_TYPE_IPV6);
    frame.store(ETHERNET_LEN, ip);
    let change =
        Sum::default().exchange(header::covered_in_ipv4(old), Sum::of_addresses(&ip.source, &ip.destination));
    set_transport(frame, ETHERNET_LEN + IPV6_LEN, packet, to, (End::Destination, change));
    cx.meter(packet);
    Some(send(cx, frame, &route, Direction::INBOUND, received))
}

#[inline(always)]
fn set_transport(frame: &Frame, transport: usize, packet: &Packet, to: &Endpoint, (end, change): (End, Sum)) {
    let change = change.replace(packet.key.near.port.0.into(), to.port.0.into());
    frame.store(transport + end.port(TCP), to.port);
    // Each protocol has its own store, because the verifier wants constant offsets.
    if to.protocol == TCP {
        frame.store(transport + End::checksum(TCP), change.apply(packet.checksum));
    } else {
        frame.store(transport + End::checksum(UDP), change.apply_udp(packet.checksum));
    }
}
