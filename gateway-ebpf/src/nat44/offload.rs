//! Which flows the host's firewall has passed. The fast path carries only those.

use gateway_common::endpoint::TCP;
use gateway_common::session::{Flow, FlowKey, State};

use crate::base::context::Context;
use crate::base::maps::FLOWS;
use crate::base::table::Table;
use crate::net::packet::Packet;
use crate::state::session;

/// Offloads the inbound flow of an admitted packet that is leaving by a LAN, and so has passed the firewall.
#[inline(always)]
pub fn note_delivered(cx: &Context, packet: &Packet) -> Option<()> {
    let key = packet.key.reversed(packet.key.near);
    let outbound = FLOWS.get(&key)?;
    // The firewall may class the outbound half by its connection, which conntrack follows only if it sees both halves.
    (!cx.is_shaped() || key.near.protocol != TCP || is_offloaded(outbound)).then_some(())?;
    session::offload(session::twin_of(&key, outbound)?, key.near.protocol, outbound.state());
    Some(())
}

/// Whether the firewall has passed this direction of the packet's flow before.
#[inline(always)]
pub fn has_passed(cx: &Context, packet: &Packet) -> bool {
    let key = &packet.key;
    // The fast path may carry a caller's request before the first answer leaves, but the handshake has passed both ways.
    !packet.segment.opens()
        && FLOWS.get(key).is_some_and(|flow| {
            (is_offloaded(flow) || (key.near.protocol == TCP && is_twin_offloaded(key, flow)))
                && session::stands(cx, key, flow)
        })
}

/// Whether the firewall has passed either direction.
#[inline(always)]
pub fn knows(cx: &Context, key: &FlowKey) -> bool {
    session::existing(cx, key).is_some_and(|flow| is_offloaded(flow) || is_twin_offloaded(key, flow))
}

#[inline(always)]
fn is_offloaded(flow: &Flow) -> bool {
    flow.state().has(State::OFFLOADED)
}

#[inline(always)]
fn is_twin_offloaded(key: &FlowKey, flow: &Flow) -> bool {
    session::twin_of(key, flow).is_some_and(is_offloaded)
}
