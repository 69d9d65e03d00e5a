//! Judges packets against their sessions. Both paths use these routines.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::Tick;
use gateway_common::account::{Lane, SessionTable};
use gateway_common::endpoint::TCP;
use gateway_common::firewall6::{Pinhole, Session, Tuple, timeout};
use gateway_common::queue::Stamp;
use gateway_common::session::{Direction, State};

use super::packet::Packet6;
use super::{contact, pinhole};
use crate::base::context::Context;
use crate::base::kernel::{atomic_add, atomic_or, compare_and_swap};
use crate::state::account;
use crate::state::connection::{self, Standing, Transition};
use crate::state::passing::Passing;
use crate::state::queue::{self, Ticket};

hash_table!(pub SESSIONS in sessions: Tuple => Session, "sessions6");

#[map(name = "tickets6")]
pub static TICKETS: Array<Ticket<5>> = Array::pinned(1, 0);

#[inline(always)]
pub fn lane_of(tuple: &Tuple, state: State) -> Lane {
    Lane::of(state.is_visitor(), tuple.host_port)
}

#[inline(always)]
fn standing_of(cx: &Context, tuple: &Tuple, session: &Session, pinhole: Option<&Pinhole>) -> Standing {
    match pinhole {
        _ if session.live_until(pinhole.map_or(0, |it| it.deadline.get())) <= cx.now => Standing::Over,
        _ if session.state().has(State::CUT) => Standing::Cut,
        Some(pinhole) if !pinhole::still_admits(pinhole, tuple, session) => Standing::Filtered,
        // A connection that was cut must not come back as one that the host began.
        None if session.pinhole != 0 && tuple.protocol == TCP => Standing::Cut,
        None if session.pinhole != 0 => Standing::Over,
        _ => Standing::Live,
    }
}

global_fn!(
    /// Whether the session is live and its pinhole admits it. Nothing is extended.
    pub fn stands(cx: &Context, tuple: &Tuple, session: &Session) -> bool {
        standing_of(cx, tuple, session, pinhole::of(tuple, session)) == Standing::Live
    }
);

global_fn!(
    /// `segments` is how many packets this one is on the wire.
    pub fn judge(
        cx: &Context,
        packet: &Packet6,
        session: &Session,
        direction: Direction,
        segments: u32,
    ) -> Standing {
        let Packet6 { tuple, segment, .. } = packet;
        let pinhole = pinhole::of(tuple, session);
        let standing = standing_of(cx, tuple, session, pinhole);
        if standing == Standing::Cut {
            connection::linger(cx, &session.sent_until);
        }
        if (segment.opens() && standing != Standing::Live) || connection::reopens(session.state(), *segment) {
            return Standing::Over;
        } else if standing != Standing::Live {
            return standing;
        }
        let transition = connection::follow(&session.state, direction, *segment);
        let (state, changed) = (session.state(), transition.restarts_timers());
        let idle = timeout(cx.settings, tuple, state);
        let (due, slack) = (cx.after(idle), connection::slack(idle));
        let until = due.saturating_add(slack);
        if transition == Transition::Ended {
            session.received_until.set(0);
            session.kept_until.set(0);
        } else if !changed && transition != Transition::None {
            shorten(cx, tuple, session, until);
        }
        let sends = direction == Direction::OUTBOUND && !connection::is_outbound_reset(direction, *segment);
        if changed || (sends && session.sent_until.get() < due) {
            session.sent_until.set(until);
            // A route can change unreported, as when it learns a smaller MTU.
            session.next_hops.iter().for_each(|name| name.set(name.get() & !0xffff));
            match pinhole {
                Some(pinhole) => pinhole.used_until.raise(until),
                None => contact::note(cx, tuple, state, slack),
            }
        }
        if queue::is_due(cx.now, session.may_give_way(tuple.protocol, cx.now), &session.offloaded) {
            queue::restamp(&session.offloaded, Stamp::at(cx.now));
            enqueue(tuple, state, Stamp::at(cx.now));
        }
        if let Some(pinhole) = pinhole.filter(|_| direction == Direction::INBOUND) {
            atomic_add(&pinhole.packets, segments.into());
            if session.received_until.get() < due {
                session.received_until.set(until);
            }
        }
        Standing::Live
    }
);

/// Lets the fast path carry the direction of a packet that has passed the host's firewall.
#[inline(always)]
pub fn offload(cx: &Context, session: &Session, packet: &Packet6, direction: Direction) {
    if session.is_offloaded(direction) {
        return;
    }
    let (state, twin) = (session.state(), direction.reversed());
    let passing =
        Passing { direction, segment: packet.segment, state, is_twin_offloaded: session.is_offloaded(twin) };
    let (offloads_own, offloads_twin) =
        if packet.tuple.protocol == TCP { passing.offloads(cx, &session.offloaded) } else { (true, false) };
    if offloads_own {
        atomic_or(
            &session.offloaded,
            Session::bit(direction) | if offloads_twin { Session::bit(twin) } else { 0 },
        );
    }
}

/// Has a session end by `until`, as its new state has a shorter timeout.
#[inline(always)]
fn shorten(cx: &Context, tuple: &Tuple, session: &Session, until: Tick) {
    let sent_until = session.sent_until.get();
    session.received_until.set(session.received_until.get().min(until));
    if until < sent_until {
        session.sent_until.set(until);
        contact::shorten(cx, tuple, sent_until, until);
    }
}

global_fn!(
    /// Gives the session a ticket with this stamp, which the session must bear too.
    pub fn enqueue(tuple: &Tuple, state: State, stamp: Stamp) {
        let lane = lane_of(tuple, state);
        queue::push((SessionTable::Firewall6, &TICKETS), (&tuple.subscriber(), lane), tuple.words(), stamp);
    }
);

/// As [the NAT's](crate::state::session::adopt). Layout 1 did not note who opened a session, so its pinhole tells.
#[inline(always)]
pub fn adopt(cx: &Context, tuple: &Tuple, session: &Session) -> bool {
    let seen = session.state();
    if seen.0 & (State::COUNTED | State::CUT) == 0 {
        let state = State(seen.0 | if session.pinhole == 0 { State::SOLICITED } else { 0 });
        let (subscriber, lane) = (tuple.subscriber(), lane_of(tuple, state));
        let counts = account::add_session(SessionTable::Firewall6, &subscriber, lane);
        if seen.has(State::GONE) || !compare_and_swap(&session.state, seen.0, state.0 | counts) {
            account::drop_session(SessionTable::Firewall6, &subscriber, lane, State(counts));
            return false;
        }
    }
    if session.may_give_way(tuple.protocol, cx.now) {
        let stamp = Stamp::in_word(session.offloaded.get()).unwrap_or(Stamp::at(cx.now));
        queue::restamp(&session.offloaded, stamp);
        enqueue(tuple, session.state(), stamp);
    }
    true
}

global_fn!(
    /// How long the session lasts with no more packets.
    pub fn live_until(tuple: &Tuple, session: &Session) -> Tick {
        session.live_until(pinhole::of(tuple, session).map_or(0, |pinhole| pinhole.deadline.get()))
    }
);
