//! A session of NAT44: two flows, one for each direction, and their mapping.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::Tick;
use gateway_common::account::{Lane, SessionTable};
use gateway_common::endpoint::Endpoint;
use gateway_common::mapping::Mapping;
use gateway_common::queue::Stamp;
use gateway_common::session::{Flow, FlowKey, State};
use gateway_common::slots::Key;

use super::queue::{self, Ticket};
use super::{account, connection, filtering, uplink, wildcard};
use crate::base::context::Context;
use crate::base::kernel::{atomic_or, compare_and_swap};
use crate::base::maps::{FLOWS, MAPPINGS};
use crate::base::table::Table;

/// Each holds the key of an outbound flow.
#[map(name = "tickets")]
pub static TICKETS: Array<Ticket<2>> = Array::pinned(1, 0);

#[inline(always)]
pub fn external_of(key: &FlowKey, flow: &Flow) -> Endpoint {
    if key.is_outbound() { flow.translated(key) } else { key.near }
}

/// The session's other flow.
#[inline(always)]
pub fn twin_of(key: &FlowKey, flow: &Flow) -> Option<&'static Flow> {
    FLOWS
        .get(&key.reversed(flow.translated(key)))
        .filter(|twin| twin.mapping == flow.mapping && twin.translated(key) == key.near)
}

/// The mapping that the flow belongs to, or whose port it shares.
#[inline(always)]
pub fn mapping_of(key: &FlowKey, flow: &Flow) -> Option<&'static Mapping> {
    let external = external_of(key, flow);
    match MAPPINGS.get(&external) {
        Some(mapping) if mapping.id.get() == flow.mapping || flow.is_sharer() => Some(mapping),
        _ => wildcard::with_id(&external, flow.mapping),
    }
}

/// The lane of the session whose outbound flow has this key.
#[inline(always)]
pub fn lane_of(outbound: &FlowKey, state: State) -> Lane {
    Lane::of(state.is_visitor(), outbound.near.port)
}

/// Both flows and their mapping.
pub struct Session<'a> {
    pub outbound: &'a Flow,
    pub inbound: &'a Flow,
    pub mapping: &'a Mapping,
}

impl<'a> Session<'a> {
    /// `None` for a flow that has lost its twin or its mapping, or that is cut.
    #[inline(always)]
    pub fn of(key: &FlowKey, flow: &'a Flow) -> Option<Self> {
        let mapping = mapping_of(key, flow)?;
        let twin = twin_of(key, flow)?;
        let (outbound, inbound) = if key.is_outbound() { (flow, twin) } else { (twin, flow) };
        (!outbound.state().has(State::CUT)).then_some(Self { outbound, inbound, mapping })
    }

    /// How long inbound packets alone can keep the session: they never keep a mapping (RFC 7857 §7).
    #[inline(always)]
    pub fn inbound_limit(&self) -> Tick {
        if self.outbound.is_sharer() {
            self.outbound.expires.get()
        } else if self.outbound.state().has(State::ADMITTED) {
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
}

/// What a session is to a packet that would begin another with one of its keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    /// The flow has lost its twin or its mapping, or is cut.
    Orphaned,
    Expired,
    /// The session has time left, but its address is no longer external, or its mapping no longer admits the peer.
    Barred,
    /// The session stands, but came in by an explicit mapping that has since ended.
    Draining,
    Standing,
}

words! {
    Condition: |condition| condition as u32, |word| match word {
        1 => Self::Expired,
        2 => Self::Barred,
        3 => Self::Draining,
        4 => Self::Standing,
        _ => Self::Orphaned,
    };
}

global_fn!(
    /// Nothing is extended.
    pub fn condition(cx: &Context, key: &FlowKey, flow: &Flow) -> Condition {
        let Some(session) = Session::of(key, flow) else { return Condition::Orphaned };
        let (external, is_admitted) = (external_of(key, flow), session.outbound.state().has(State::ADMITTED));
        if !session.is_live(cx.now) {
            Condition::Expired
        } else if !uplink::is_external(cx, external.address)
            || (is_admitted && !filtering::admits(&external, session.mapping, key))
        {
            Condition::Barred
        } else if is_admitted && !session.mapping.is_explicit(cx.now) {
            Condition::Draining
        } else {
            Condition::Standing
        }
    }
);

/// Whether the session is live and its mapping admits it. Nothing is extended.
#[inline(always)]
pub fn stands(cx: &Context, key: &FlowKey, flow: &Flow) -> bool {
    matches!(condition(cx, key, flow), Condition::Draining | Condition::Standing)
}

/// The flow of a session that [`stands`].
#[inline(always)]
pub fn existing(cx: &Context, key: &FlowKey) -> Option<&'static Flow> {
    FLOWS.get(key).filter(|flow| stands(cx, key, flow))
}

/// Sets bits that are never cleared.
#[inline(always)]
pub fn set_state(flow: &Flow, bits: u32) {
    atomic_or(&flow.state, bits);
}

/// Lets the fast path carry `flow`, once the connection in `state` is established.
#[inline(always)]
pub fn offload(flow: &Flow, protocol: u8, state: State) {
    let own = flow.state();
    if !own.has(State::OFFLOADED) && connection::is_steady(protocol, state) {
        // If this loses a race, the next packet tries again.
        compare_and_swap(&flow.state, own.0, own.0 | State::OFFLOADED);
    }
}

global_fn!(
    /// Gives the session a ticket with this stamp. Its inbound flow must bear the same one.
    pub fn enqueue(outbound: &FlowKey, state: State, stamp: Stamp) {
        push_ticket(outbound, state, stamp);
    }
);

/// [`enqueue`] with no frame of its own.
#[inline(always)]
pub fn push_ticket(outbound: &FlowKey, state: State, stamp: Stamp) {
    let subscriber = account::key_of(&{ outbound.near.address });
    queue::push(
        (SessionTable::Nat, &TICKETS),
        (&subscriber, lane_of(outbound, state)),
        outbound.words(),
        stamp,
    );
}

/// Counts a session of layout 1, and gives any session that may give way a ticket, as new queues need.
#[inline(always)]
pub fn adopt(cx: &Context, key: &FlowKey, outbound: &Flow) -> bool {
    let state = outbound.state();
    if state.0 & (State::COUNTED | State::CUT) == 0 {
        let (subscriber, lane) = (account::key_of(&key.near.address), lane_of(key, state));
        let counts = account::add_session(SessionTable::Nat, &subscriber, lane);
        if state.has(State::GONE) || !compare_and_swap(&outbound.state, state.0, state.0 | counts) {
            account::drop_session(SessionTable::Nat, &subscriber, lane, State(counts));
            return false;
        }
    }
    if let Some(inbound) = twin_of(key, outbound).filter(|_| state.may_give_way(key.near.protocol)) {
        // The stamp stays, because programs that are about to be replaced still have tickets with it.
        let stamp = Stamp::in_word(inbound.state.get()).unwrap_or(Stamp::at(cx.now));
        queue::restamp(&inbound.state, stamp);
        enqueue(key, state, stamp);
    }
    true
}
