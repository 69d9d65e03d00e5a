//! A session of NAT44: two flows, one for each direction, and their mapping.

use gateway_common::Tick;
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Endpoint, TCP};
use gateway_common::mapping::Mapping;
use gateway_common::session::{Flow, FlowKey, State};

use super::quota::{self, Resource};
use super::{connection, filtering, flow_cache, uplink, wildcard};
use crate::base::context::Context;
use crate::base::kernel::{add_traffic, atomic_add, atomic_or, compare_and_swap, lookup};
use crate::base::maps::{FLOWS, MAPPINGS};

#[inline(always)]
pub fn external_of(key: &FlowKey, flow: &Flow) -> Endpoint {
    if key.is_outbound() { flow.translated(key) } else { key.near }
}

/// The session's other flow.
#[inline(always)]
pub fn twin_of(key: &FlowKey, flow: &Flow) -> Option<&'static Flow> {
    lookup(&FLOWS, &key.reversed(flow.translated(key)))
        .filter(|twin| twin.mapping == flow.mapping && twin.translated(key) == key.near)
}

/// Both flows and their mapping.
pub struct Session<'a> {
    pub outbound: &'a Flow,
    pub inbound: &'a Flow,
    pub mapping: &'a Mapping,
}

impl<'a> Session<'a> {
    #[inline(always)]
    pub fn of(key: &FlowKey, flow: &'a Flow) -> Option<Self> {
        let external = external_of(key, flow);
        let mapping = match lookup(&MAPPINGS, &external) {
            Some(mapping) if mapping.id.get() == flow.mapping => mapping,
            _ => wildcard::with_id(&external, flow.mapping)?,
        };
        let twin = twin_of(key, flow)?;
        let (outbound, inbound) = if key.is_outbound() { (flow, twin) } else { (twin, flow) };
        Some(Self { outbound, inbound, mapping })
    }

    /// How long inbound packets alone can keep the session: they never keep a mapping (RFC 7857 §7).
    #[inline(always)]
    pub fn inbound_limit(&self) -> Tick {
        if self.outbound.state().has(State::ADMITTED) {
            self.mapping.deadline.get().max(self.outbound.expires.get())
        } else {
            self.mapping.live_until()
        }
    }

    #[inline(always)]
    pub fn live_until(&self) -> Tick {
        self.outbound.expires.get().max(self.inbound.expires.get().min(self.inbound_limit()))
    }

    #[inline(always)]
    pub fn is_live(&self, now: Tick) -> bool {
        now < self.live_until()
    }

    #[inline(always)]
    fn leave_mapping(&self) {
        if self.outbound.state().is_established() {
            atomic_add(&self.mapping.established, u32::MAX);
        }
        let (sent, received) = (&self.outbound.traffic, &self.inbound.traffic);
        let packets = sent.packets.get().wrapping_add(received.packets.get());
        add_traffic(&self.mapping.past, packets, sent.bytes.get().wrapping_add(received.bytes.get()));
    }
}

global_fn!(
    /// Whether the session is live and its mapping admits it. Nothing is extended.
    pub fn stands(cx: &Context, key: &FlowKey, flow: &Flow) -> bool {
        let external = external_of(key, flow);
        Session::of(key, flow).is_some_and(|session| {
            uplink::is_external(cx, external.address)
                && session.is_live(cx.now)
                && (!session.outbound.state().has(State::ADMITTED)
                    || filtering::admits(&external, session.mapping, key))
        })
    }
);

/// The flow of a session that [`stands`].
#[inline(always)]
pub fn existing(cx: &Context, key: &FlowKey) -> Option<&'static Flow> {
    lookup(&FLOWS, key).filter(|flow| stands(cx, key, flow))
}

/// Sets bits that are never cleared.
#[inline(always)]
pub fn set_state(flow: &Flow, bits: u32) {
    atomic_or(&flow.state, bits);
}

/// Lets XDP carry `flow`, once the connection in `state` is established.
#[inline(always)]
pub fn offload(flow: &Flow, protocol: u8, state: State) {
    let own = flow.state();
    if !own.has(State::OFFLOADED) && connection::is_steady(protocol, state) {
        // If this loses a race, the next packet tries again.
        compare_and_swap(&flow.state, own.0, own.0 | State::OFFLOADED);
    }
}

global_fn!(
    /// Removes a flow and its twin.
    pub fn remove(cx: &Context, key: &FlowKey, flow: &Flow) {
        let key = &{ *key };
        let twin_key = key.reversed(flow.translated(key));
        let has_twin = twin_of(key, flow).is_some();
        let session = Session::of(key, flow);
        if FLOWS.remove(key).is_err() {
            return;
        }
        if let Some(session) = session {
            session.leave_mapping();
        }
        let twin_removed = has_twin && FLOWS.remove(&twin_key).is_ok();
        // Sessions are counted by their outbound flows.
        if key.is_outbound() || twin_removed {
            cx.count_atomically(Counter::SessionsRemoved);
            quota::give_back(
                if key.is_outbound() { &key.near.address } else { &twin_key.near.address },
                Resource::Sessions,
            );
        }
    }
);

/// Whether removing an orphan would take with it the outbound flow that keeps a connection [`Standing::Cut`].
#[inline(always)]
fn has_cut_twin(cx: &Context, key: &FlowKey, flow: &Flow) -> bool {
    key.near.protocol == TCP
        && !key.is_outbound()
        && twin_of(key, flow).is_some_and(|twin| cx.now < twin.expires.get())
}

#[inline(always)]
pub fn remove_if_over(cx: &Context, key: &FlowKey, flow: &Flow) -> bool {
    let over = flow.expires.get() <= cx.now
        && match Session::of(key, flow) {
            Some(session) => !session.is_live(cx.now),
            None => !has_cut_twin(cx, key, flow),
        };
    if over {
        flow_cache::forget(cx, key, flow);
        remove(cx, key, flow);
    }
    over
}
