//! Sends a packet on, past the kernel's routing and firewall.

use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::session::Direction;

use super::admit::Admitted;
use super::next_hop;
use super::path::Path;
use super::rewrite::rewrite;
use crate::base::context::Context;
use crate::base::kernel::{ETHER_TYPE_IPV4, Frame, Route};
use crate::net::ipv4::IPV4_LEN;
use crate::net::packet::Packet;
use crate::state::uplink;

/// Translates a packet that is IPv4 on both sides, and sends it. Returns the hook's action.
#[inline(always)]
pub fn forward<P: Path>(
    cx: &Admitted,
    frame: &Frame<P>,
    packet: &Packet,
    to: &Endpoint,
    direction: Direction,
) -> Option<u32> {
    let (near, remote) = (&packet.key.near, packet.key.remote_address);
    let ends = if direction == Direction::OUTBOUND {
        (near.address, remote, packet.selector(direction, &near.port))
    } else {
        (remote, to.address, packet.selector(direction, &to.port))
    };
    let route = next_hop::ipv4(cx, frame, cx.next_hop, ends, longest(frame, packet))
        .filter(|route| leads(cx, frame, route, near.protocol, (direction, &to.address)))?;
    cx.count_packet(frame, packet, (frame.buffer.segments(), 0));
    rewrite(frame, 0, packet, to, direction);
    Some(P::transmit(frame, cx, &route, ETHER_TYPE_IPV4))
}

/// The length on the wire of an IPv4 packet, or of its longest segment.
#[inline(always)]
pub fn longest<P: Path>(frame: &Frame<P>, packet: &Packet) -> u16 {
    const HEADER_LEN: u16 = IPV4_LEN as u16;
    P::longest_segment(frame, IPV4_LEN, packet.key.near.protocol, packet.len.wrapping_sub(HEADER_LEN))
        .wrapping_add(HEADER_LEN)
}

/// Whether this path can take the route, and the route goes to the side that `direction` names. One that has turned
/// is no longer its session's. An outbound packet leaves with `source`, which is unspecified if it is not translated.
#[inline(always)]
pub fn leads<P: Path>(
    cx: &Context,
    frame: &Frame<P>,
    route: &Route,
    protocol: u8,
    (direction, source): (Direction, &Address),
) -> bool {
    let is_on_its_side = if direction == Direction::OUTBOUND {
        uplink::carries(cx, route.index, *source)
    } else {
        !uplink::is_one(cx, route.index)
    };
    is_on_its_side && frame.buffer.reaches(route, protocol)
}
