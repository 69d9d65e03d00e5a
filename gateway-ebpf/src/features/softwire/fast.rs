//! Both ends of the tunnel on the fast path, for offloaded flows. The AFTR translates in the same pass.

use gateway_common::checksum::Sum;
use gateway_common::dslite::{HOP_LIMIT, IPV4_IN_IPV6, class_at_exit};
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::ipv6::Address6;
use gateway_common::session::Direction;
use gateway_common::stand_in::Identity;

use super::ends::{aftr, ends, is_local_end};
use super::passed_flow;
use crate::base::kernel::{Bytes, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, Frame, Route, Selector, opaque};
use crate::fast::admit::{self, Admitted};
use crate::fast::next_hop;
use crate::fast::path::{Path, Reframing};
use crate::fast::rewrite::{count_hop, rewrite};
use crate::fast::send::{leads, longest};
use crate::net::ipv4::Ipv4;
use crate::net::ipv6::{DESTINATION_OPTIONS, IPV6_LEN, Ipv6};
use crate::net::packet::Packet;
use crate::state::stand_in;

const TUNNEL: Selector = Selector { protocol: IPV4_IN_IPV6, ports: [Port::ANY; 2] };
/// The start of a header that holds only the tunnel encapsulation limit (RFC 2473 §5.1).
const ENCAPSULATION_LIMIT: [u8; 4] = [IPV4_IN_IPV6, 0, 4, 1];
const ENCAPSULATION_LIMIT_LEN: u64 = 8;

/// Outbound at the AFTR, inbound at the B4.
#[inline(always)]
pub fn decapsulate<P: Path>(frame: &mut Frame<P>, direction: Direction) -> Option<u32> {
    let (mut packet, mut to, outbound) =
        (Packet::default(), Endpoint::default(), direction == Direction::OUTBOUND);
    let outer = frame.load::<Ipv6>(0).filter(|outer| outer.is_valid() && is_local_end(&outer.destination))?;
    let has_limit = outer.next_header == DESTINATION_OPTIONS
        && frame.load(IPV6_LEN) == Some(u32::from_ne_bytes(ENCAPSULATION_LIMIT));
    (has_limit || outer.next_header == IPV4_IN_IPV6).then_some(())?;
    // The verifier is to follow one case for both offsets.
    let start = IPV6_LEN
        + (opaque(u64::from(has_limit) * ENCAPSULATION_LIMIT_LEN) & ENCAPSULATION_LIMIT_LEN) as usize;
    admit::read(&frame.behind(start), direction, &mut packet)?;
    (IPV6_LEN + usize::from(outer.payload_len()) == start + usize::from(packet.len)).then_some(())?;
    let cx = if outbound {
        packet.key.near.address =
            stand_in::of(&Identity::tunnelled_host(outer.source, packet.key.near.address))?;
        admit::admit(frame, &packet, &mut to)?
    } else {
        aftr().filter(|aftr| **aftr == outer.source)?;
        passed_flow::admit(frame, &packet)?
    };
    let (near, remote, len) =
        (&packet.key.near, packet.key.remote_address, longest(&frame.behind(start), &packet));
    frame.buffer.may_reframe(&cx, near.protocol, Reframing::Decapsulate(start)).then_some(())?;
    let selector = packet.selector(direction, &near.port);
    let ends = if outbound { (near.address, remote, selector) } else { (remote, near.address, selector) };
    let route = next_hop::ipv4(&cx, frame, cx.next_hop, ends, len)
        .filter(|route| leads(&cx, frame, route, near.protocol, (direction, &to.address)))?;
    let mut ip = frame.behind(start).load::<Ipv4>(0)?;
    ip.set_class(class_at_exit(frame.load::<Ipv6>(0)?.traffic_class(), ip.type_of_service)?);
    cx.count_packet(frame, &packet, (frame.buffer.segments(), if outbound { -(start as isize) } else { 0 }));
    P::reframe(frame, Reframing::Decapsulate(start), &ip)?;
    if outbound {
        rewrite(frame, 0, &packet, &to, direction);
    } else {
        count_hop(frame, 0, Sum::default());
    }
    Some(P::transmit(frame, &cx, &route, ETHER_TYPE_IPV4))
}

/// Outbound at the B4.
#[inline(always)]
pub fn to_aftr<P: Path>(frame: &mut Frame<P>) -> Option<u32> {
    let mut packet = Packet::default();
    admit::read(frame, Direction::OUTBOUND, &mut packet)?;
    let cx = passed_flow::admit(frame, &packet)?;
    let route = encapsulate(&cx, frame, &packet, aftr()?, Direction::OUTBOUND)?;
    count_hop(frame, IPV6_LEN, Sum::default());
    Some(P::transmit(frame, &cx, &route, ETHER_TYPE_IPV6))
}

/// Inbound at the AFTR. `to` is the flow's translation, whose address stands in for `host`.
#[inline(always)]
pub fn to_b4<P: Path>(
    cx: &Admitted,
    frame: &mut Frame<P>,
    packet: &Packet,
    to: &Endpoint,
    host: &Identity,
) -> Option<u32> {
    let route = encapsulate(cx, frame, packet, &host.ipv6, Direction::INBOUND)?;
    let to = Endpoint::new(to.protocol, host.inner, to.port);
    rewrite(frame, IPV6_LEN, packet, &to, Direction::INBOUND);
    Some(P::transmit(frame, cx, &route, ETHER_TYPE_IPV6))
}

/// Finds the route to `peer`, puts the outer header on, and counts the packet.
#[inline(always)]
fn encapsulate<P: Path>(
    cx: &Admitted,
    frame: &mut Frame<P>,
    packet: &Packet,
    peer: &Address6,
    direction: Direction,
) -> Option<Route> {
    let (protocol, len) = (packet.key.near.protocol, longest(frame, packet).checked_add(IPV6_LEN as u16)?);
    frame.buffer.may_reframe(cx, protocol, Reframing::Encapsulate).then_some(())?;
    let route = next_hop::ipv6(cx, frame, cx.next_hop, (&ends()?.local, peer, || TUNNEL), len)
        .filter(|route| leads(cx, frame, route, protocol, (direction, &Address::UNSPECIFIED)))?;
    // A packet over 64 KiB says that its length is zero, and no outer header could hold it.
    let (ip, mut outer) = (frame.load::<Ipv4>(0).filter(|ip| ip.total_len() != 0)?, Ipv6::default());
    (outer.source, outer.destination) = (ends()?.local, *peer);
    outer.describe(ip.type_of_service, ip.total_len(), IPV4_IN_IPV6, HOP_LIMIT);
    // The kernel forgets the number of segments when it makes room, and it may refuse to make any.
    let segments = frame.buffer.segments();
    P::reframe(frame, Reframing::Encapsulate, &outer)?;
    cx.count_packet(
        frame,
        packet,
        (segments, if direction == Direction::OUTBOUND { 0 } else { -(IPV6_LEN as isize) }),
    );
    Some(route)
}
