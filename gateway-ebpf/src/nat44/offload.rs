//! Which flows the host's firewall has passed. The fast path carries only those.

use gateway_common::endpoint::TCP;
use gateway_common::session::{Direction, Flow, FlowKey, Segment, State};

use crate::base::context::Context;
use crate::base::kernel::atomic_and;
use crate::base::maps::FLOWS;
use crate::base::table::Table;
use crate::net::packet::Packet;
use crate::state::passing::Passing;
use crate::state::session;

/// Offloads the inbound flow of an admitted packet that is leaving by a LAN, and so has passed the firewall.
#[inline(always)]
pub fn note_delivered(cx: &Context, packet: &Packet) -> Option<()> {
    let key = packet.key.reversed(packet.key.near);
    let outbound = FLOWS.get(&key)?;
    let inbound = session::twin_of(&key, outbound)?;
    if key.near.protocol == TCP {
        note_segment(cx, outbound, inbound, Direction::INBOUND, packet.segment);
    } else {
        session::offload(inbound, key.near.protocol, outbound.state());
    }
    Some(())
}

/// The same for the outbound flow of a packet that is leaving by the WAN.
#[inline(always)]
pub fn note_sent(cx: &Context, packet: &Packet, outbound: &Flow) {
    let (protocol, state) = (packet.key.near.protocol, outbound.state());
    if protocol != TCP || !cx.uses_fast_path() {
        session::offload(outbound, protocol, state);
    } else if !is_offloaded(outbound)
        && (state.is_established() || packet.segment.answers())
        && let Some(inbound) = session::twin_of(&packet.key, outbound)
    {
        note_segment(cx, outbound, inbound, Direction::OUTBOUND, packet.segment);
    }
}

/// Takes an outbound flow back from the fast path. Its twin stays there, and so shows that the connection has passed.
#[inline(always)]
pub fn withdraw(outbound: &Flow) {
    if is_offloaded(outbound) {
        atomic_and(&outbound.state, !State::OFFLOADED);
    }
}

global_fn!(
    fn note_segment(cx: &Context, outbound: &Flow, inbound: &Flow, direction: Direction, segment: Segment) {
        let (own, twin) =
            if direction == Direction::OUTBOUND { (outbound, inbound) } else { (inbound, outbound) };
        if is_offloaded(own) {
            return;
        }
        let passing =
            Passing { direction, segment, state: outbound.state(), is_twin_offloaded: is_offloaded(twin) };
        let (offloads_own, offloads_twin) = passing.offloads(cx, &inbound.state);
        if offloads_own {
            session::offload(own, TCP, passing.state);
        }
        if offloads_twin {
            session::offload(twin, TCP, passing.state);
        }
    }
);

/// Whether the firewall has passed this direction of the packet's flow before.
#[inline(always)]
pub fn has_passed(cx: &Context, packet: &Packet) -> bool {
    let key = &packet.key;
    // One direction may be offloaded alone, but the handshake has passed both ways.
    !packet.segment.opens()
        && FLOWS.get(key).is_some_and(|flow| {
            (is_offloaded(flow) || twin_vouches(key, flow, key.near.protocol == TCP))
                && session::stands(cx, key, flow)
        })
}

/// Whether the firewall has passed either direction.
#[inline(always)]
pub fn knows(cx: &Context, key: &FlowKey) -> bool {
    session::existing(cx, key).is_some_and(|flow| is_offloaded(flow) || twin_vouches(key, flow, true))
}

#[inline(always)]
fn is_offloaded(flow: &Flow) -> bool {
    flow.state().has(State::OFFLOADED)
}

/// Whether the session was on the fast path before a recheck, or else its other flow is now, if `either_way` will do.
#[inline(always)]
fn twin_vouches(key: &FlowKey, flow: &Flow, either_way: bool) -> bool {
    session::twin_of(key, flow).is_some_and(|twin| {
        let inbound = if key.is_outbound() { twin } else { flow };
        inbound.state().has(Flow::HAD_PASSED) || (either_way && is_offloaded(twin))
    })
}
