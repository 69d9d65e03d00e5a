//! NAT64 on the fast path, for offloaded TCP and UDP flows: both translations in one pass.

use gateway_common::checksum::Sum;
use gateway_common::endpoint::{Endpoint, TCP, UDP};
use gateway_common::session::Direction;
use gateway_common::stand_in::Identity;

use super::prefix::prefix;
use crate::base::kernel::{Bytes, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, Frame, in_memory};
use crate::fast::admit::{self, Admitted};
use crate::fast::next_hop;
use crate::fast::path::{Path, Reframing};
use crate::fast::rewrite::set_port;
use crate::fast::send::{leads, longest};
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
pub fn outbound<P: Path>(frame: &mut Frame<P>) -> Option<u32> {
    let (mut packet, mut to) = (Packet::default(), Endpoint::default());
    let old = frame.load::<Ipv6>(0).filter(|ip| ip.is_valid() && ip.hop_limit > 1)?;
    read(frame, (&old, 0), Direction::OUTBOUND, &mut packet)?;
    let takes_checksum = P::takes_checksum(
        frame,
        packet.checksum,
        #[inline(always)]
        || old.pseudo_header(old.next_header),
    );
    (takes_checksum && packet.checksum != 0).then_some(())?;
    let cx = admit::admit(frame, &packet, &mut to)?;
    let (protocol, remote) = (to.protocol, packet.key.remote_address);
    frame.buffer.may_reframe(&cx, protocol, Reframing::ToIpv4).then_some(())?;
    let segment = P::longest_segment(frame, IPV6_LEN, protocol, packet.len - IPV4_LEN as u16);
    let route = next_hop::ipv4(
        &cx,
        frame,
        cx.next_hop,
        (packet.key.near.address, remote, packet.selector(Direction::OUTBOUND, &packet.key.near.port)),
        segment + IPV4_LEN as u16,
    )
    .filter(|route| leads(&cx, frame, route, protocol, (Direction::OUTBOUND, &to.address)))?;
    cx.count_packet(frame, &packet, (frame.buffer.segments(), -(GROWTH as isize)));
    let old = frame.load::<Ipv6>(0)?;
    let covered = Sum::of_addresses(&old.source, &old.destination);
    let mut ip = header::ipv4(&old, (to.address, remote), protocol, (old.payload_len(), segment));
    ip.ttl -= 1;
    ip.seal();
    let change = Sum::default().exchange(covered, header::covered_in_ipv4(&ip));
    P::reframe(frame, Reframing::ToIpv4, &ip)?;
    set_port(frame, IPV4_LEN, &packet, &to, (End::Source, change));
    Some(P::transmit(frame, &cx, &route, ETHER_TYPE_IPV4))
}

/// `to` is the flow's translation, whose address stands in for `host`.
#[inline(always)]
pub fn inbound<P: Path>(
    cx: &Admitted,
    frame: &mut Frame<P>,
    packet: &Packet,
    to: &Endpoint,
    host: &Identity,
) -> Option<u32> {
    let (protocol, len) = (to.protocol, longest(frame, packet).checked_add(GROWTH as u16)?);
    let old = frame.load::<Ipv4>(0).filter(|old| old.total_len() != 0)?;
    let too_long = old.may_fragment() && usize::from(len) > MINIMUM_MTU;
    let is_plain = packet.checksum != 0 && matches!(protocol, TCP | UDP);
    if too_long || !is_plain || !frame.buffer.may_reframe(cx, protocol, Reframing::ToIpv6) {
        return None;
    }
    let mut ip = Ipv6::default();
    (ip.source, ip.destination) = (prefix()?.embed(packet.key.remote_address), host.ipv6);
    // The compiler would otherwise keep a second copy of each address on the stack.
    let ip = in_memory(&mut ip);
    let route = next_hop::ipv6(
        cx,
        frame,
        cx.next_hop,
        (&ip.source, &ip.destination, packet.selector(Direction::INBOUND, &to.port)),
        len,
    )
    .filter(|route| leads(cx, frame, route, protocol, (Direction::INBOUND, &to.address)))?;
    cx.count_packet(frame, packet, (frame.buffer.segments(), 0));
    let old = frame.load::<Ipv4>(0)?;
    ip.describe(old.type_of_service, packet.len - IPV4_LEN as u16, protocol, old.ttl.wrapping_sub(1));
    let change = Sum::default()
        .exchange(header::covered_in_ipv4(&old), Sum::of_addresses(&ip.source, &ip.destination));
    P::reframe(frame, Reframing::ToIpv6, ip)?;
    set_port(frame, IPV6_LEN, packet, to, (End::Destination, change));
    Some(P::transmit(frame, cx, &route, ETHER_TYPE_IPV6))
}
