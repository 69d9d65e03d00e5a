//! Judges a packet against its session. Both paths use this routine.
//!
//! A *review* looks at both flows and the mapping, follows TCP's state and extends the timeouts. It then
//! lets that direction's ordinary packets pass for a while on one lookup and no write. The timeouts are
//! extended by that while too, so a session never ends early.

use gateway_common::Tick;
use gateway_common::endpoint::TCP;
use gateway_common::session::{Flow, FlowKey, Segment, State, TcpFlags};

use super::connection::{self, Standing, Transition};
use super::session::{self, Session, external_of};
use super::{filtering, flow_cache, revision, uplink};
use crate::base::context::Context;
use crate::base::kernel::atomic_add;

#[inline(always)]
pub fn judge(cx: &Context, key: &FlowKey, flow: &Flow, segment: Segment) -> Standing {
    let revision = revision::of(cx, &external_of(key, flow));
    let reviewed = cx.now < flow.reviewed_until.get() && flow.revision.get() == revision;
    if reviewed && !segment.any(TcpFlags::SYN | TcpFlags::FIN | TcpFlags::RST) {
        return Standing::Live;
    }
    review(cx, key, flow, segment, revision.into())
}

global_fn!(
    /// `revision` was read before the mapping is, so that a change during the review brings another.
    fn review(cx: &Context, key: &FlowKey, flow: &Flow, segment: Segment, revision: u32) -> Standing {
        let external = external_of(key, flow);
        let Some(session) = Session::of(key, flow) else { return orphaned(cx, key, flow, segment) };
        let state = session.outbound.state();
        if !uplink::is_external(cx, external.address)
            || !session.is_live(cx.now)
            || connection::reopens(state, segment)
        {
            return Standing::Over;
        }
        if state.has(State::ADMITTED) && !filtering::admits(&external, session.mapping, key) {
            return if segment.opens() { Standing::Over } else { Standing::Filtered };
        }
        if state.has(State::KEPT) && !state.has(State::REVIEWED) {
            session::set_state(session.outbound, State::REVIEWED);
        }
        let changed = key.near.protocol == TCP && follow_tcp(&session, key, segment);
        if connection::is_outbound_reset(key.direction, segment) && !changed {
            return Standing::Live;
        }
        let until = extend(cx, key, &session, changed);
        if (changed || key.is_outbound()) && !state.has(State::ADMITTED) {
            filtering::note_contact(cx, &external, session.mapping, key.remote_address, until);
        }
        if changed && state.is_established() {
            flow_cache::forget(cx, key, flow);
        }
        flow.revision.set(revision as u16);
        Standing::Live
    }
);

/// Extends what this packet keeps alive, and returns the new expiry.
#[inline(always)]
fn extend(cx: &Context, key: &FlowKey, session: &Session, state_changed: bool) -> Tick {
    let &Session { outbound, inbound, mapping } = session;
    let state = outbound.state();
    let established = state.is_established();
    let timeout = cx.settings.timeout(key.near.protocol, established);
    let span = connection::slack(timeout);
    let until = cx.after(timeout.saturating_add(span));
    if state_changed {
        // A different timeout applies from now on, to both directions.
        let kept = established && outbound.state().has(State::KEPT);
        outbound.expires.set(if kept { until.max(outbound.expires.get()) } else { until });
        outbound.reviewed_until.set(0);
        inbound.expires.set(until);
        inbound.reviewed_until.set(0);
    }
    if key.is_outbound() || state_changed {
        if established { &mapping.established_until } else { &mapping.idle_until }.raise(until);
    }
    let reviewed_until = if connection::is_steady(key.near.protocol, state) { cx.after(span) } else { 0 };
    if key.is_outbound() {
        outbound.expires.raise(until);
        outbound.reviewed_until.set(reviewed_until);
    } else {
        inbound.expires.raise(until);
        inbound.reviewed_until.set(reviewed_until.min(session.inbound_limit()));
    }
    until
}

/// Judges a flow whose mapping is gone. A connection that was cut must not resume through an implicit mapping.
#[inline(always)]
fn orphaned(cx: &Context, key: &FlowKey, flow: &Flow, segment: Segment) -> Standing {
    if key.near.protocol != TCP || !key.is_outbound() || segment.opens() || flow.expires.get() <= cx.now {
        return Standing::Over;
    }
    connection::linger(cx, &flow.expires);
    Standing::Cut
}

/// Follows a TCP segment, and says whether the connection entered or left the established state.
#[inline(always)]
fn follow_tcp(session: &Session, key: &FlowKey, segment: Segment) -> bool {
    let change = match connection::follow(&session.outbound.state, key.direction, segment) {
        Transition::None => return false,
        Transition::Established => 1,
        Transition::Ended => u32::MAX,
    };
    atomic_add(&session.mapping.established, change);
    true
}
