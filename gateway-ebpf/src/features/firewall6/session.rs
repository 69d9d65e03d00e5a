//! Begins, judges and removes sessions. Both paths use these routines.

use core::hash::Hasher;

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, TCP};
use gateway_common::firewall6::{Pinhole, Session, Tuple, timeout};
use gateway_common::session::Direction;
use gateway_common::{Shared, Tick};

use super::packet::Packet6;
use super::{contact, pinhole};
use crate::base::context::Context;
use crate::base::kernel::{EXISTS, atomic_add, atomic_or, lookup, only, table};
use crate::state::connection::{self, Standing, Transition};

#[map(name = "sessions6")]
pub static SESSIONS: HashMap<Tuple, Session> = table();

/// How many sessions each /64 has.
#[map(name = "subscribers6")]
static SUBSCRIBERS: HashMap<u64, Shared<i32>> = table();

#[map(name = "total6")]
static TOTAL: Array<Shared<i32>> = Array::pinned(1, 0);

#[inline(always)]
fn standing_of(cx: &Context, tuple: &Tuple, session: &Session, pinhole: Option<&Pinhole>) -> Standing {
    match pinhole {
        _ if session.live_until(pinhole.map_or(0, |it| it.deadline.get())) <= cx.now => Standing::Over,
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
        let changed = segment.flags() != 0
            && connection::follow(&session.state, direction, *segment) != Transition::None;
        let established = session.state().is_established();
        let idle = timeout(cx.settings, tuple.protocol, established);
        let (due, slack) = (cx.after(idle), connection::slack(idle));
        let until = due.saturating_add(slack);
        if changed && !established {
            session.received_until.set(0);
            session.kept_until.set(0);
        }
        let sends = direction == Direction::OUTBOUND && !connection::is_outbound_reset(direction, *segment);
        if changed || (sends && session.sent_until.get() < due) {
            session.sent_until.set(until);
            match pinhole {
                Some(pinhole) => pinhole.used_until.raise(until),
                None => contact::note(cx, tuple, slack),
            }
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

/// Lets XDP carry one direction, once a connection is established.
#[inline(always)]
pub fn offload(session: &Session, protocol: u8, direction: Direction) {
    if !session.is_offloaded(direction) && connection::is_steady(protocol, session.state()) {
        atomic_or(&session.offloaded, Session::bit(direction));
    }
}

/// Begins a session for the host, in the place of one that is over. It has no pinhole.
#[inline(always)]
pub fn begin_inside(
    cx: &Context,
    tuple: &Tuple,
    sent_until: Tick,
    kept_until: Tick,
) -> Result<(), DropReason> {
    remove(cx.now, tuple);
    insert_own(cx, tuple, sent_until, kept_until).or_else(allow_race)
}

global_fn!(
    fn insert_own(cx: &Context, tuple: &Tuple, sent_until: Tick, kept_until: Tick) -> Result<(), DropReason> {
        let mut new = Session {
            sent_until: Shared::new(sent_until),
            kept_until: Shared::new(kept_until),
            ..Session::default()
        };
        name_pair(cx, tuple, &mut new);
        insert(cx, tuple, &new)
    }
);

/// Makes `new`, which a remote peer begins, the tuple's session, in the place of one that is over.
#[inline(always)]
pub fn begin_outside(cx: &Context, tuple: &Tuple, new: &mut Session) -> Result<(), DropReason> {
    name_pair(cx, tuple, new);
    // The new session is counted first, so that removing the old one does not remove a pinhole that they share.
    pinhole::count_session(cx.now, tuple, new.pinhole, new.scope, 1);
    remove(cx.now, tuple);
    let inserted = insert(cx, tuple, new);
    if inserted.is_err() {
        pinhole::count_session(cx.now, tuple, new.pinhole, new.scope, u32::MAX);
    }
    inserted.or_else(allow_race)
}

/// A collision means that another CPU has just begun the same session, which is no failure.
#[inline(always)]
fn allow_race(reason: DropReason) -> Result<(), DropReason> {
    if reason == DropReason::SessionCollision { Ok(()) } else { Err(reason) }
}

global_fn!(
    /// Names the session's route in the cache of next hops by two IPv4 multicast addresses. No flow of the NAT
    /// has such a pair, and no peer can foretell it.
    fn name_pair(cx: &Context, tuple: &Tuple, session: &mut Session) {
        let mut hasher = cx.hasher();
        hasher.write_u64(tuple.host.0[0]);
        hasher.write_u64(tuple.host.0[1]);
        hasher.write_u64(tuple.remote.0[0]);
        hasher.write_u64(tuple.remote.0[1]);
        let (hash, group) = (hasher.finish(), |bits: u32| Address((0xe000_0000 | bits >> 4).to_be()));
        session.pair = [group(hash as u32), group((hash >> 32) as u32)];
    }
);

global_fn!(
    fn insert(cx: &Context, tuple: &Tuple, new: &Session) -> Result<(), DropReason> {
        let (tuple, subscriber) = (&{ *tuple }, tuple.subscriber());
        let used = lookup(&SUBSCRIBERS, &subscriber).map_or(0, Shared::get);
        if i64::from(used) >= cx.settings.sessions_per_subscriber.into() {
            return Err(DropReason::SessionQuota);
        }
        let session = Session {
            sent_until: Shared::new(new.sent_until.get()),
            received_until: Shared::new(new.received_until.get()),
            kept_until: Shared::new(new.kept_until.get()),
            revision: Shared::new(new.revision.get()),
            pinhole: new.pinhole,
            scope: new.scope,
            pair: new.pair,
            ..Session::default()
        };
        match SESSIONS.insert(tuple, &session, BPF_NOEXIST.into()) {
            Ok(()) => {}
            Err(EXISTS) => return Err(DropReason::SessionCollision),
            Err(_) => return Err(DropReason::SessionsFull),
        }
        // A subscriber for whom the table has no room goes uncounted.
        if used == 0 {
            let _ = SUBSCRIBERS.insert(&subscriber, &Shared::new(0), BPF_NOEXIST.into());
        }
        count(&subscriber, 1);
        Ok(())
    }
);

#[inline(always)]
fn count(subscriber: &u64, change: i32) {
    if let Some(total) = only(&TOTAL) {
        atomic_add(total, change);
    }
    if let Some(used) = lookup(&SUBSCRIBERS, subscriber) {
        atomic_add(used, change);
        if used.get() <= 0 {
            let _ = SUBSCRIBERS.remove(subscriber);
        }
    }
}

global_fn!(
    pub fn remove(now: Tick, tuple: &Tuple) {
        let tuple = &{ *tuple };
        let Some(session) = lookup(&SESSIONS, tuple) else { return };
        let (id, scope) = (session.pinhole, session.scope);
        if SESSIONS.remove(tuple).is_ok() {
            count(&tuple.subscriber(), -1);
            pinhole::count_session(now, tuple, id, scope, u32::MAX);
        }
    }
);

global_fn!(
    /// How long the session lasts with no more packets.
    pub fn live_until(tuple: &Tuple, session: &Session) -> Tick {
        session.live_until(pinhole::of(tuple, session).map_or(0, |pinhole| pinhole.deadline.get()))
    }
);

#[inline(always)]
pub fn remove_if_over(cx: &Context, tuple: &Tuple, session: &Session) -> bool {
    let over = live_until(tuple, session) <= cx.now;
    if over {
        remove(cx.now, tuple);
    }
    over
}
