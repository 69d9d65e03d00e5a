//! Sends a packet on, past the kernel's routing and firewall.

use gateway_common::counters::Counter;
use gateway_common::endpoint::Endpoint;
use gateway_common::session::Direction;

use super::admit::Admitted;
use super::next_hop;
use super::rewrite::rewrite;
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Frame, Route};
use crate::net::ipv4::Ipv4;
use crate::net::packet::Packet;
use crate::state::uplink::Uplink;

/// Translates a packet that is IPv4 on both sides, and sends it. Returns the XDP action.
#[inline(always)]
pub fn forward(
    cx: &Admitted,
    frame: &Frame,
    (ip, packet): (&Ipv4, &Packet),
    to: &Endpoint,
    direction: Direction,
) -> Option<u32> {
    let destination = if direction == Direction::OUTBOUND { ip.destination } else { to.address };
    let route = next_hop::ipv4(cx, frame, cx.next_hop, (ip.source, destination), ip.total_len())
        .filter(|route| leads(cx, route, direction))?;
    cx.meter(packet);
    rewrite(frame, ip, packet, to, direction);
    Some(send(cx, frame, &route, direction, frame.len()))
}

/// Whether the route goes to the side that `direction` names. A route that has turned is no longer its session's.
#[inline(always)]
pub fn leads(cx: &Context, route: &Route, direction: Direction) -> bool {
    (route.index == Uplink::of(cx).index()) == (direction == Direction::OUTBOUND)
}

/// `wan_len` is the frame's length on the WAN.
#[inline(always)]
pub fn send(cx: &Context, frame: &Frame, route: &Route, direction: Direction, wan_len: usize) -> u32 {
    let outbound = direction == Direction::OUTBOUND;
    frame.store(0, route.macs);
    cx.count(Counter::TranslatedByXdp, 1);
    cx.count(if outbound { Counter::PacketsSent } else { Counter::PacketsReceived }, 1);
    cx.count(if outbound { Counter::BytesSent } else { Counter::BytesReceived }, wan_len as u64);
    frame.redirect(route.index)
}
