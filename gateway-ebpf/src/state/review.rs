//! Judges a packet against its session. Both paths use this routine.
//!
//! A *review* looks at both flows and the mapping, follows TCP's state and extends the timeouts. It then
//! lets that direction's ordinary packets pass for a while on one lookup and no write. The timeouts are
//! extended by that while too, so a session never ends early.

use gateway_common::Tick;
use gateway_common::endpoint::{Endpoint, TCP};
use gateway_common::mapping::{Mapping, TENTATIVE};
use gateway_common::queue::Stamp;
use gateway_common::session::{Direction, Flow, FlowKey, Segment, State, TcpFlags};

use super::connection::{self, Standing, Transition};
use super::session::{self, Session, external_of};
use super::{filtering, mapping, queue, recheck, revision, uplink};
use crate::base::context::Context;
use crate::base::kernel::global_fn::Word;
use crate::base::kernel::{atomic_add, atomic_and, barrier};

#[inline(always)]
pub fn judge(cx: &Context, key: &FlowKey, flow: &Flow, segment: Segment) -> Standing {
    if passes(cx, key, flow, segment) { Standing::Live } else { review(cx, key, flow, segment) }
}

/// Whether the packet needs no review.
#[inline(always)]
pub fn passes(cx: &Context, key: &FlowKey, flow: &Flow, segment: Segment) -> bool {
    cx.now < flow.reviewed_until.get()
        && flow.revision.get() == revision::of(cx, &external_of(key, flow))
        && !segment.any(TcpFlags::SYN | TcpFlags::FIN | TcpFlags::RST)
}

global_fn!(
    pub fn review(cx: &Context, key: &FlowKey, flow: &Flow, segment: Segment) -> Standing {
        let external = external_of(key, flow);
        if !uplink::is_external(cx, external.address) {
            return Standing::Over;
        }
        // The revision is read before the mapping is, so that a change during the review brings another.
        let revision = revision::of(cx, &external);
        barrier(&flow.state);
        let Some(session) = Session::of(key, flow) else { return orphaned(cx, key, flow, segment) };
        let state = session.outbound.state();
        if !session.is_live(cx.now) || connection::reopens(state, segment) {
            return Standing::Over;
        }
        if state.has(State::ADMITTED) && !filtering::admits(&external, session.mapping, key) {
            return if segment.opens() { Standing::Over } else { Standing::Filtered };
        }
        if flow.revision.get() != revision {
            recheck::withdraw_if_due(cx, flow, session.inbound);
            flow.revision.set(revision);
        }
        let Session { outbound, inbound, mapping } = session;
        // These steps are called in a row, and not one from another, since the fast path leaves them little stack.
        let effect = follow(key, outbound, segment);
        let invites_until = refresh(key, outbound, inbound, mapping, effect);
        if invites_until != 0 {
            note_contact(cx, key, outbound, mapping, invites_until);
        }
        if queue::is_due(cx.now, outbound.state().may_give_way(key.near.protocol), &inbound.state) {
            requeue(key, outbound, inbound, Stamp::at(cx.now));
        }
        Standing::Live
    }
);

/// What a packet has done to its connection.
struct Effect {
    transition: Transition,
    is_outbound_reset: bool,
}

words! {
    Effect: |effect| effect.transition.to_word() << 1 | effect.is_outbound_reset.to_word(),
        |word| Self { transition: Word::from_word(word >> 1), is_outbound_reset: word & 1 != 0 };
}

global_fn!(
    fn follow(key: &FlowKey, outbound: &Flow, segment: Segment) -> Effect {
        let transition = connection::follow(&outbound.state, key.direction, segment);
        Effect { transition, is_outbound_reset: connection::is_outbound_reset(key.direction, segment) }
    }
);

global_fn!(
    /// Extends what a packet of a live session keeps alive. Returns how long the packet invites its
    /// remote peer, or zero.
    fn refresh(key: &FlowKey, outbound: &Flow, inbound: &Flow, mapping: &Mapping, effect: Effect) -> Tick {
        let (Some(cx), session) = (&Context::get(), &Session { outbound, inbound, mapping }) else {
            return 0;
        };
        if outbound.state().0 & (State::KEPT | State::REVIEWED) == State::KEPT {
            session::set_state(outbound, State::REVIEWED);
        }
        let Effect { transition, is_outbound_reset } = effect;
        let (state, protocol) = (outbound.state(), key.near.protocol);
        let timeout = cx.settings.idle_timeout(protocol, state, (inbound.port, key.remote_port));
        let span = connection::slack(timeout);
        let until = cx.after(timeout.saturating_add(span));
        if transition != Transition::None {
            turn(session, transition, until);
        }
        if !is_outbound_reset {
            extend(
                session,
                key,
                until,
                if connection::is_steady(protocol, state) { cx.after(span) } else { 0 },
            );
        }
        let sends = key.is_outbound() && !is_outbound_reset;
        if !(sends || transition.restarts_timers()) || outbound.is_sharer() {
            return 0;
        }
        if protocol != TCP && state.is_confirmed(protocol) && mapping.has(TENTATIVE) {
            atomic_and(&mapping.flags, !TENTATIVE);
        }
        if state.is_established() { &mapping.established_until } else { &mapping.idle_until }.raise(until);
        if state.has(State::ADMITTED) { 0 } else { until }
    }
);

global_fn!(
    fn note_contact(cx: &Context, key: &FlowKey, outbound: &Flow, mapping: &Mapping, until: Tick) {
        let external = Endpoint::new(key.near.protocol, outbound.address, outbound.port);
        filtering::note_contact(cx, &external, mapping, key.remote_address, until);
    }
);

global_fn!(
    fn requeue(key: &FlowKey, outbound: &Flow, inbound: &Flow, stamp: Stamp) {
        queue::restamp(&inbound.state, stamp);
        let key = FlowKey { near: inbound.translated(key), direction: Direction::OUTBOUND, ..*key };
        session::push_ticket(&key, outbound.state(), stamp);
    }
);

/// Applies the timeout of the session's new state, which ends `until` then, to both directions.
#[inline(always)]
fn turn(&Session { outbound, inbound, mapping }: &Session, transition: Transition, until: Tick) {
    let state = outbound.state();
    let is_kept = state.has(State::KEPT) && !state.is_closed();
    let (sent, received) = (outbound.expires.get(), inbound.expires.get());
    // Only the start and the end of a connection may extend what the other side's packets keep.
    let (sent_until, received_until) =
        if transition.restarts_timers() { (until, until) } else { (until.min(sent), until.min(received)) };
    outbound.expires.set(if is_kept { sent_until.max(sent) } else { sent_until });
    inbound.expires.set(received_until);
    // The opener's next packet confirms a flow that has been answered, and so must be reviewed.
    outbound.reviewed_until.set(0);
    inbound.reviewed_until.set(0);
    if outbound.is_sharer() {
        return;
    }
    match transition {
        Transition::Established => atomic_add(&mapping.established, 1),
        Transition::Ended => atomic_add(&mapping.established, u32::MAX),
        _ => {}
    }
    if transition != Transition::Established && !state.has(State::KEPT) {
        mapping::shorten_if_sole(mapping, until);
    }
}

/// Extends the packet's own direction, whose next packets need no review before `reviewed_until`.
#[inline(always)]
fn extend(session: &Session, key: &FlowKey, until: Tick, reviewed_until: Tick) {
    if key.is_outbound() {
        session.outbound.expires.raise(until);
        session.outbound.reviewed_until.set(reviewed_until);
    } else {
        session.inbound.expires.raise(until);
        session.inbound.reviewed_until.set(reviewed_until.min(session.inbound_limit()));
    }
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
