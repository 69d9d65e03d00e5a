//! Puts sessions in the [queues](gateway_common::queue) of those that may give way.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::account::{AccountKey, Lane, SessionTable};
use gateway_common::queue::{Edition, Ends, Geometry, Stamp};
use gateway_common::sizes::Size;
use gateway_common::slots::mix;
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::{atomic_and, compare_and_swap, element, fetch_add, size};

/// A session that is in use gets a new ticket when its last is this old: a few seconds.
pub const YOUTH: Tick = 32;
/// The bits of a ticket's last word that are part of the key. The subscriber's tag follows, and then the stamp.
const KEY_BITS: u32 = 40;

/// The NAT's queues come first, and then as many of the IPv6 firewall.
#[map(name = "queue_ends")]
static ENDS: Array<Ends> = Array::pinned(1, 0);

#[inline(always)]
pub fn geometry() -> Geometry {
    Geometry { queues: size(Size::Queues), len: size(Size::QueueLen) }
}

#[inline(always)]
pub fn ends(table: SessionTable, queue: u32) -> Option<&'static Ends> {
    element(&ENDS, (table as u32).wrapping_mul(2 * geometry().queues).wrapping_add(queue))
}

/// Whether these programs' queues are new, and still lack the tickets of some sessions.
#[inline(always)]
pub fn are_unfilled(cx: &Context) -> bool {
    let edition = cx.settings.unfilled_queues;
    edition != Edition::FIRST && element(&ENDS, 0).is_some_and(|ends| Edition::of(ends.tail.get()) == edition)
}

/// The queue of the subscriber's own sessions. That of its visitors is [`Geometry::queues`] further on.
#[inline(always)]
pub fn own_queue(subscriber: &AccountKey) -> u32 {
    (((mix(mix(subscriber.name)) >> 32) * u64::from(geometry().queues)) >> 32) as u32
}

#[inline(always)]
pub fn queue_of(subscriber: &AccountKey, lane: Lane) -> u32 {
    own_queue(subscriber) + if lane.is_for_visitors() { geometry().queues } else { 0 }
}

/// Lets a subscriber pass over most tickets of others without a lookup.
#[inline(always)]
pub fn tag_of(subscriber: &AccountKey) -> u8 {
    (mix(subscriber.name) >> 40) as u8
}

/// A ticket of `N` words.
pub type Ticket<const N: usize> = [Shared<u64>; N];

/// What a ticket holds beside its key.
#[inline(always)]
pub fn marks<const N: usize>(ticket: &Ticket<N>) -> (u8, Stamp) {
    let marks = ticket[N - 1].get() >> KEY_BITS;
    (marks as u8, Stamp((marks >> 8) as u16))
}

#[inline(always)]
pub fn key_words<const N: usize>(ticket: &Ticket<N>) -> [u64; N] {
    let mut words = core::array::from_fn(|place| ticket[place].get());
    words[N - 1] &= (1 << KEY_BITS) - 1;
    words
}

/// Adds a ticket at the tail of the subscriber's queue. In a full queue it takes the place of the oldest.
#[inline(always)]
pub fn push<const N: usize>(
    (table, tickets): (SessionTable, &'static Array<Ticket<N>>),
    (subscriber, lane): (&AccountKey, Lane),
    mut key: [u64; N],
    stamp: Stamp,
) {
    let queue = queue_of(subscriber, lane);
    if let Some(ends) = ends(table, queue)
        && let Some(ticket) = element(tickets, geometry().index(queue, fetch_add(&ends.tail, 1)))
    {
        key[N - 1] |= (u64::from(stamp.0) << 8 | u64::from(tag_of(subscriber))) << KEY_BITS;
        ticket.iter().zip(key).for_each(|(place, word)| place.set(word));
    }
}

/// Whether a packet should give its session a new ticket. `word` is the one that holds the session's stamp.
///
/// A confirmed session loses its ticket when a search passes over it, and needs another once it has closed.
#[inline(always)]
pub fn is_due(now: Tick, may_give_way: bool, word: &Shared<u32>) -> bool {
    may_give_way && Stamp::in_word(word.get()).is_none_or(|stamp| stamp.age(now) >= YOUTH)
}

/// Makes this the session's stamp. If that loses a race, the session's next review tries again.
#[inline(always)]
pub fn restamp(word: &Shared<u32>, stamp: Stamp) {
    let seen = word.get();
    compare_and_swap(word, seen, stamp.onto(seen));
}

/// Whether a ticket with this stamp is the session's latest. If it is, the session has none from now on.
#[inline(always)]
pub fn redeem(word: &Shared<u32>, stamp: Stamp) -> bool {
    let is_latest = Stamp::in_word(word.get()).is_none_or(|own| own == stamp);
    if is_latest {
        atomic_and(word, !Stamp::QUEUED);
    }
    is_latest
}
