//! Finds a packet's flow at a TC hook, and begins its session if it has none.

use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Endpoint, TCP};
use gateway_common::session::{Flow, FlowKey, Segment, State, TcpFlags};
use gateway_common::settings::Features;

use super::{open, receiver};
use crate::base::context::Context;
use crate::base::kernel::{Skb, add_traffic, is_on};
use crate::base::maps::FLOWS;
use crate::base::table::Table;
use crate::net::ipv4::Headers;
use crate::net::mss;
use crate::net::packet::Packet;
use crate::net::trace::{self, Decision};
use crate::state::uplink::{self, Uplink};
use crate::state::{connection, prefetch, review, session};

/// The packet's flow, which counts it, or `None` if it needs a new session.
#[inline(always)]
pub fn live_flow(cx: &Context, skb: &Skb, packet: &Packet) -> Result<Option<&'static Flow>, DropReason> {
    if_live(cx, skb, packet, FLOWS.get(&packet.key))
}

/// The flow that was `found` under the packet's key, if its session still lives. The flow counts the packet.
#[inline(always)]
fn if_live(
    cx: &Context,
    skb: &Skb,
    packet: &Packet,
    found: Option<&'static Flow>,
) -> Result<Option<&'static Flow>, DropReason> {
    let Some(flow) = found else { return Ok(None) };
    if !review::judge(cx, &packet.key, flow, packet.segment).is_live()? {
        return Ok(None);
    }
    add_traffic(&flow.traffic, skb.segments(), packet.len.into());
    Ok(Some(flow))
}

#[inline(always)]
pub fn outbound_flow(cx: &Context, skb: &Skb, packet: &Packet) -> Result<&'static Flow, DropReason> {
    // A SYN is known to be new before its lookup, whose wait for memory can then overlap the others.
    if packet.segment.opens() {
        prefetch::new_flow(&packet.key);
    }
    let found = FLOWS.get(&packet.key);
    if let Some(flow) = if_live(cx, skb, packet, found)? {
        return Ok(flow);
    }
    let outcome = open::outbound(cx, skb, &packet.key, packet.segment, found.is_some());
    trace::flow(&packet.key, outcome);
    outcome?;
    live_flow(cx, skb, packet)?.ok_or(DropReason::NoSession)
}

/// Traces a packet for which there is no mapping, if the gateway's own stack will get it.
#[inline(always)]
pub fn trace_if_own(cx: &Context, key: &FlowKey) {
    let destination = if key.is_outbound() { key.remote_address } else { key.near.address };
    if is_on(Features::TRACE) && uplink::is_own(cx, destination) {
        trace::flow(key, Ok(Decision::LeftToGateway));
    }
}

/// `None` for a packet that belongs to no mapping, and so is for the gateway itself.
#[inline(always)]
pub fn inbound_flow(cx: &Context, skb: &Skb, packet: &Packet) -> Result<Option<&'static Flow>, DropReason> {
    if let Some(flow) = live_flow(cx, skb, packet)? {
        return Ok(Some(flow));
    }
    if !begin_inbound(cx, skb, &packet.key, packet.segment)? {
        return Ok(None);
    }
    live_flow(cx, skb, packet)?.ok_or(DropReason::NoSession).map(Some)
}

global_fn!(
    /// Begins the session of a new inbound flow. The result is false if the flow belongs to no mapping.
    fn begin_inbound(cx: &Context, skb: &Skb, key: &FlowKey, segment: Segment) -> Result<bool, DropReason> {
        let Some(mapping) = receiver::of(cx, skb, key) else {
            trace_if_own(cx, key);
            return Ok(false);
        };
        if key.near.protocol == TCP && !segment.opens() && is_cut(cx, key) {
            return Err(DropReason::NoSession);
        }
        let outcome = open::inbound(cx, key, segment, mapping);
        trace::flow(key, outcome);
        outcome.map(|_| true)
    }
);

global_fn!(
    /// Whether an inbound segment belongs to a connection that was cut. Its mapping would take it up as a new one.
    fn is_cut(cx: &Context, key: &FlowKey) -> bool {
        let key = &{ *key };
        let outbound = FLOWS.get(key).and_then(|inbound| session::twin_of(key, inbound));
        let cut = outbound.filter(|it| it.state().has(State::CUT) && cx.now < it.expires.get());
        cut.inspect(|it| connection::linger(cx, &it.expires)).is_some()
    }
);

/// Counts a packet that has been translated, and fits a SYN's segment size to the uplink that has `external`.
#[inline(always)]
pub fn finish(cx: &Context, skb: &Skb, headers: &Headers, packet: &Packet, external: &Endpoint) {
    if packet.segment.any(TcpFlags::SYN) {
        clamp(cx, skb, headers, external);
    }
    cx.count(Counter::TranslatedByTc, skb.segments());
}

global_fn!(
    fn clamp(cx: &Context, skb: &Skb, headers: &Headers, external: &Endpoint) {
        mss::clamp(skb, headers, Uplink::with(cx, external.address).mss().into());
    }
);
