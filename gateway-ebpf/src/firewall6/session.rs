//! Begins, judges and removes sessions. Both hooks use these routines.

use core::hash::Hasher;

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, TCP};
use gateway_common::firewall6::{Pinhole, Session, Tuple, timeout};
use gateway_common::session::{Direction, Segment, TcpFlags};
use gateway_common::{Shared, Tick};
use siphasher::sip::SipHasher13;

use super::packet::Packet6;
use super::{contact, pinhole};
use crate::alone::alone;
use crate::kernel::{EXISTS, atomic_add, atomic_or, compare_and_swap, lookup, only};
use crate::maps::{Nat, table};
use crate::session::Verdict;

/// How long a new session lasts before its first packet extends it.
pub const GRACE: Tick = 2;
/// A timeout is extended by this fraction more, up to `LONGEST_SLACK`, so that most packets write nothing.
const SLACKS_PER_TIMEOUT: Tick = 16;
const LONGEST_SLACK: Tick = 128;

#[map(name = "sessions6")]
pub static SESSIONS: HashMap<Tuple, Session> = table();

/// How many sessions each /64 has.
#[map(name = "subscribers6")]
static SUBSCRIBERS: HashMap<u64, Shared<i32>> = table();

#[map(name = "total6")]
static TOTAL: Array<Shared<i32>> = Array::pinned(1, 0);

#[inline(always)]
fn standing(nat: &Nat, tuple: &Tuple, session: &Session, pinhole: Option<&Pinhole>) -> Verdict {
    match pinhole {
        _ if session.live_until(pinhole.map_or(0, |it| it.deadline.get())) <= nat.now => Verdict::Over,
        Some(pinhole) if !pinhole::still_admits(pinhole, tuple, session) => Verdict::Filtered,
        // A connection that was cut must not come back as one that the host began.
        None if session.pinhole != 0 && tuple.protocol == TCP => Verdict::Cut,
        None if session.pinhole != 0 => Verdict::Over,
        _ => Verdict::Live,
    }
}

alone!(
    /// Whether the session is live and its pinhole admits it. Nothing is extended.
    pub fn stands(nat, tuple: &Tuple, session: &Session) -> bool = is_standing
);

#[inline(always)]
fn is_standing(nat: &Nat, tuple: &Tuple, session: &Session) -> bool {
    standing(nat, tuple, session, pinhole::of(tuple, session)) == Verdict::Live
}

alone!(
    /// `segments` is how many packets this one is on the wire.
    pub fn judge(nat, packet: &Packet6, session: &Session, direction: Direction, segments: u32) -> Verdict = follow_packet
);

#[inline(always)]
fn follow_packet(
    nat: &Nat,
    packet: &Packet6,
    session: &Session,
    direction: Direction,
    segments: u32,
) -> Verdict {
    let Packet6 { tuple, segment, .. } = packet;
    let pinhole = pinhole::of(tuple, session);
    let verdict = standing(nat, tuple, session, pinhole);
    if verdict == Verdict::Cut {
        session.sent_until.set(session.sent_until.get().min(nat.after(nat.settings.tcp_transitory_timeout)));
    }
    if segment.opens() && (verdict != Verdict::Live || session.state().is_closed()) {
        return Verdict::Over;
    } else if verdict != Verdict::Live {
        return verdict;
    }
    let changed = segment.flags() != 0 && follow_connection(session, direction, *segment);
    let established = session.state().is_established();
    let idle = timeout(nat.settings, tuple.protocol, established);
    let (due, slack) = (nat.after(idle), (idle / SLACKS_PER_TIMEOUT).clamp(1, LONGEST_SLACK));
    let until = due.saturating_add(slack);
    if changed && !established {
        session.received_until.set(0);
        session.kept_until.set(0);
    }
    // Else a peer could keep the session by knocking at a closed port (RFC 7857 §7.1).
    let sends = direction == Direction::OUTBOUND && !segment.any(TcpFlags::RST);
    if changed || (sends && session.sent_until.get() < due) {
        session.sent_until.set(until);
        match pinhole {
            Some(pinhole) => pinhole.used_until.raise(until),
            None => contact::note(nat, tuple, slack),
        }
    }
    if let Some(pinhole) = pinhole.filter(|_| direction == Direction::INBOUND) {
        atomic_add(&pinhole.packets, segments.into());
        if session.received_until.get() < due {
            session.received_until.set(until);
        }
    }
    Verdict::Live
}

/// Says whether the connection entered or left the established state.
#[inline(always)]
fn follow_connection(session: &Session, direction: Direction, segment: Segment) -> bool {
    // Only the other direction's CPU competes, so a few attempts are plenty.
    for _ in 0..3 {
        let before = session.state();
        let after = before.after(direction, segment);
        if after == before || compare_and_swap(&session.state, before.0, after.0) {
            return after.is_established() != before.is_established();
        }
    }
    false
}

/// Lets XDP carry one direction, once a connection is established.
#[inline(always)]
pub fn offload(session: &Session, protocol: u8, direction: Direction) {
    if !session.is_offloaded(direction) && (protocol != TCP || session.state().is_established()) {
        atomic_or(&session.offloaded, Session::bit(direction));
    }
}

/// Makes `new` the tuple's session, in the place of one that is over.
#[inline(always)]
pub fn begin(nat: &Nat, tuple: &Tuple, new: &mut Session) -> Result<(), DropReason> {
    name_pair(nat, tuple, new);
    // Counted first, so that the old session does not take a pinhole that they share with it.
    pinhole::count_session(nat, tuple, new.pinhole, new.scope, 1);
    remove(nat, tuple);
    let inserted = insert(nat, tuple, new);
    if inserted.is_err() {
        pinhole::count_session(nat, tuple, new.pinhole, new.scope, u32::MAX);
    }
    // Another CPU has just begun the same one.
    inserted.or_else(|reason| if reason == DropReason::SessionCollision { Ok(()) } else { Err(reason) })
}

alone!(fn name_pair(nat, tuple: &Tuple, session: &mut Session) -> () = hash_addresses);

/// Two IPv4 multicast addresses, which no flow of the NAT has, and which no peer can foretell.
#[inline(always)]
fn hash_addresses(nat: &Nat, tuple: &Tuple, session: &mut Session) {
    let mut hasher = SipHasher13::new_with_keys(nat.settings.secret[0], nat.settings.secret[1]);
    hasher.write_u64(tuple.host.0[0]);
    hasher.write_u64(tuple.host.0[1]);
    hasher.write_u64(tuple.remote.0[0]);
    hasher.write_u64(tuple.remote.0[1]);
    let (hash, group) = (hasher.finish(), |bits: u32| Address((0xe000_0000 | bits >> 4).to_be()));
    session.pair = [group(hash as u32), group((hash >> 32) as u32)];
}

alone!(fn insert(nat, tuple: &Tuple, new: &Session) -> Result<(), DropReason> = insert_within_quota);

#[inline(always)]
fn insert_within_quota(nat: &Nat, tuple: &Tuple, new: &Session) -> Result<(), DropReason> {
    let (tuple, subscriber) = (&{ *tuple }, tuple.subscriber());
    let used = lookup(&SUBSCRIBERS, &subscriber).map_or(0, Shared::get);
    if i64::from(used) >= nat.settings.sessions_per_subscriber.into() {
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

alone!(pub fn remove(nat, tuple: &Tuple) -> () = remove_and_uncount);

#[inline(always)]
fn remove_and_uncount(nat: &Nat, tuple: &Tuple) {
    let tuple = &{ *tuple };
    let Some(session) = lookup(&SESSIONS, tuple) else { return };
    let (id, scope) = (session.pinhole, session.scope);
    if SESSIONS.remove(tuple).is_ok() {
        count(&tuple.subscriber(), -1);
        pinhole::count_on_pinhole(nat, tuple, id, scope, u32::MAX);
    }
}

alone!(
    /// How long the session lasts with no more packets.
    pub fn live_until(tuple: &Tuple, session: &Session) -> u32 = expiry
);

#[inline(always)]
fn expiry(tuple: &Tuple, session: &Session) -> Tick {
    session.live_until(pinhole::of(tuple, session).map_or(0, |pinhole| pinhole.deadline.get()))
}

#[inline(always)]
pub fn remove_if_over(nat: &Nat, tuple: &Tuple, session: &Session) -> bool {
    let over = live_until(tuple, session) <= nat.now;
    if over {
        remove(nat, tuple);
    }
    over
}
