//! Decides whether a new session has room, and finds an old one to give way if it has none.
//!
//! The NAT and the IPv6 firewall share these rules. A subscriber's own sessions answer to its quota, and its visitors
//! to a budget apart. At either, only a session of the same subscriber and the same kind gives way. In a full table
//! anyone's does, visitors first.

use gateway_common::account::{Account, AccountKey, Lane, SessionTable, count};
use gateway_common::counters::{Counter, DropReason};
use gateway_common::queue::{Ends, Stamp};
use gateway_common::session::State;
use gateway_common::{Shared, Tick};
use zerocopy::{FromBytes, IntoBytes};

use super::account::{self, ACCOUNTS, sessions_in};
use super::queue::{self, YOUTH, geometry};
use crate::base::context::Context;
use crate::base::kernel::{compare_and_swap, opaque, repeat};
use crate::base::table::Table;

/// The most tickets that one packet looks at.
const LONGEST_SEARCH: u32 = 4096;
/// The most queues of each kind that one packet looks at in a full table.
const MOST_QUEUES: u32 = 64;
/// A flow whose search has not come to an end may pass a limit by this fraction of it.
const LEEWAY: u32 = 64;
/// In a full table, this fraction of the room keeps the newest visitors, so that they can finish their handshakes.
const SHELTER: u32 = 16;
/// The top bits of [`Account::arrivals`] name a span of 32 ticks, and the rest count.
const ARRIVAL_BITS: u32 = 22;

/// A session that is about to begin, and how far its search for room has come.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Newcomer {
    pub subscriber: AccountKey,
    pub lane: Lane,
    /// A [`Stage`].
    stage: u16,
    /// How many queues this stage has come to the end of.
    queues_done: u8,
    /// Not zero if the newcomer is a visitor in a flood.
    flooded: u8,
    /// The index of the ticket that the search has settled on.
    found: u32,
    padding: u32,
}

/// Where a search looks. A full table goes through the stages from `Visitors` on.
struct Stage;

impl Stage {
    const SUBSCRIBER: u16 = 0;
    const VISITORS: u16 = 1;
    const OWN: u16 = 2;
    /// The newest visitors, which the first stage has spared.
    const SHELTERED_VISITORS: u16 = 3;
    const NONE_LEFT: u16 = Self::SHELTERED_VISITORS + 1;
    const FOUND: u16 = Self::NONE_LEFT + 1;
}

impl Newcomer {
    #[inline(always)]
    pub fn new(subscriber: AccountKey, lane: Lane) -> Self {
        Self { subscriber, lane, ..Self::default() }
    }

    pub fn is_in_flood(&self) -> bool {
        self.flooded != 0
    }

    /// Whether the end of this subscriber's session would make the room that the newcomer lacks.
    #[inline(always)]
    pub fn may_displace(&self, subscriber: &AccountKey, state: State) -> bool {
        let is_in_lane = state.has(State::CHARGED) && state.is_visitor() == self.lane.is_for_visitors();
        self.stage != Stage::SUBSCRIBER || (*subscriber == self.subscriber && is_in_lane)
    }
}

/// A session table, as the search sees it.
pub trait Sessions {
    const TABLE: SessionTable;

    /// The subscriber's tag and the stamp of the ticket at this index.
    fn marks(index: u32) -> Option<(u8, Stamp)>;
    /// Whether the ticket at this index is the latest of a session that may give way to the newcomer.
    fn redeem(index: u32, newcomer: &Newcomer) -> bool;
    /// Calls [`take_ticket`]. This and the last must be global functions, so that the verifier follows each once.
    fn take_ticket(newcomer: &mut Newcomer) -> Taken;
}

/// What a search has found. The caller removes a session, and not the search, whose calls are deep enough without that.
#[derive(Clone, Copy)]
pub enum Room {
    Lacking(DropReason),
    Free,
    /// The session of the ticket at this index must give way.
    Taken(u32),
}

impl Room {
    const FREE: u32 = 1 << 9;
}

words! {
    Room: |room| match room {
        Self::Lacking(reason) => reason as u32,
        Self::Free => Self::FREE,
        Self::Taken(index) => Self::FREE + 1 + index,
    }, |word| match word {
        ..Self::FREE => Self::Lacking(DropReason::from_number(word)),
        Self::FREE => Self::Free,
        _ => Self::Taken(word - Self::FREE - 1),
    };
}

/// Sees to room for a new session. `give_way` fails if a packet has confirmed the session since `search` chose it.
///
/// In a table that holds more than it may, as after it was made smaller, two sessions give way to each new one.
#[inline(always)]
pub fn make_room(
    cx: &Context,
    table: SessionTable,
    search: impl Fn() -> Room,
    give_way: impl Fn(u32) -> bool,
) -> Result<(), DropReason> {
    let mut outcome = Err(DropReason::SessionsFull);
    for _ in 0..2 {
        match search() {
            Room::Lacking(reason) => return outcome.map_err(|_| reason),
            Room::Free => return Ok(()),
            Room::Taken(index) if give_way(index) => {
                cx.count_atomically(Counter::SessionsGivenWay);
                outcome = Ok(());
                if account::totals(table).is_none_or(|it| count(&it.sessions) < cx.settings.max_sessions) {
                    break;
                }
            }
            Room::Taken(_) => {}
        }
    }
    outcome
}

/// Whether the whole table holds less than one subscriber may. A subscriber's own session then needs no search.
#[inline(always)]
pub fn is_roomy(cx: &Context, table: SessionTable) -> bool {
    let most = cx.settings.sessions_per_subscriber.min(cx.settings.max_sessions);
    account::totals(table).is_some_and(|totals| count(&totals.sessions) < most)
}

/// Looks for room for the newcomer. `is_gateways` exempts it from the quota.
#[inline(always)]
pub fn search<S: Sessions>(cx: &Context, newcomer: &mut Newcomer, is_gateways: bool) -> Room {
    let reason = match pressure(cx, S::TABLE, newcomer, is_gateways) {
        Pressure::None => return Room::Free,
        Pressure::Subscriber if newcomer.lane.is_for_visitors() => DropReason::VisitorQuota,
        Pressure::Subscriber => DropReason::SessionQuota,
        Pressure::Table => DropReason::SessionsFull,
    };
    newcomer.stage = if reason == DropReason::SessionsFull { Stage::VISITORS } else { Stage::SUBSCRIBER };
    let searching = &mut *newcomer;
    repeat(
        LONGEST_SEARCH,
        #[inline(always)]
        move |_| step::<S>(searching),
    );
    if newcomer.stage == Stage::FOUND {
        return Room::Taken(newcomer.found);
    }
    // A search that is cut short goes on with the next new flow. The gateway's own flows always get through.
    let is_excused = newcomer.stage != Stage::NONE_LEFT || is_gateways;
    if is_excused && is_within_leeway(cx, S::TABLE, newcomer, is_gateways) {
        Room::Free
    } else {
        Room::Lacking(reason)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pressure {
    Table,
    Subscriber,
    None,
}

words! {
    Pressure: |pressure| pressure as u32, |word| match word { 1 => Self::Subscriber, 2 => Self::None, _ => Self::Table };
}

global_fn!(
    fn pressure(cx: &Context, table: SessionTable, newcomer: &mut Newcomer, is_gateways: bool) -> Pressure {
        let Some(totals) = account::totals(table) else { return Pressure::Table };
        let (account, settings) = (ACCOUNTS.get(&{ newcomer.subscriber }), cx.settings);
        let weight = Weight::of(cx);
        let is_over = if newcomer.lane.is_for_visitors() {
            let left = settings.max_visitors.saturating_sub(weight.times(count(&totals.visitors)));
            let is_over =
                left == 0 || account.is_some_and(|it| has_had_its_share(cx, it, newcomer.lane, left, weight));
            let is_rushed =
                account.is_some_and(|it| arrive(cx.now, it, newcomer.lane) >= settings.flood_arrivals);
            newcomer.flooded = (is_over || is_rushed).into();
            is_over
        } else {
            !is_gateways
                && weight.times(account.map_or(0, Account::own_sessions)) >= settings.sessions_per_subscriber
        };
        if is_over {
            Pressure::Subscriber
        } else if weight.times(count(&totals.sessions)) >= settings.max_sessions {
            Pressure::Table
        } else {
            Pressure::None
        }
    }
);

/// How many quarters a session counts for at a limit.
#[derive(Clone, Copy)]
struct Weight(u64);

impl Weight {
    /// New queues may lack the tickets of the sessions that should give way. Until the daemon has filled them, every
    /// limit is a third higher, so that a new flow need neither fail nor displace one that has only just begun.
    #[inline(always)]
    fn of(cx: &Context) -> Self {
        Self(if queue::are_unfilled(cx) { 3 } else { 4 })
    }

    #[inline(always)]
    fn times(self, sessions: u32) -> u32 {
        (u64::from(sessions).wrapping_mul(self.0) / 4) as u32
    }
}

/// One lane may have two thirds of the room that the others have `left` to visitors, so there is always some for the
/// next host. It likewise leaves an eighth of the subscriber's own budget to that subscriber's other ports.
#[inline(always)]
fn has_had_its_share(cx: &Context, account: &Account, lane: Lane, left: u32, weight: Weight) -> bool {
    let (in_lane, budget) =
        (weight.times(sessions_in(account, lane).map_or(0, count)), cx.settings.visitors_per_subscriber);
    in_lane >= left.saturating_mul(2)
        || in_lane >= budget - budget / 8
        || weight.times(account.visitors()) >= budget
}

/// Counts a visitor, and returns how many the lane has had in this span of time. A count that a race loses is no harm.
#[inline(always)]
fn arrive(now: Tick, account: &Account, lane: Lane) -> u32 {
    let Some(word) = account.arrivals.get(opaque(lane.0.into()) as usize) else { return 0 };
    let (seen, span) = (word.get(), (now / YOUTH) << ARRIVAL_BITS);
    let arrivals = if (seen ^ span) >> ARRIVAL_BITS == 0 { seen - span + 1 } else { 1 };
    word.set(span | arrivals.min((1 << ARRIVAL_BITS) - 1));
    arrivals
}

global_fn!(
    fn is_within_leeway(cx: &Context, table: SessionTable, newcomer: &Newcomer, is_gateways: bool) -> bool {
        /// What the gateway itself may have beyond a full table, however small that is.
        const GATEWAYS_LEEWAY: u32 = 1024;
        let Some(totals) = account::totals(table) else { return false };
        let within = |used: u32, limit: u32| used < limit.saturating_add(limit / LEEWAY);
        let (account, settings) = (ACCOUNTS.get(&{ newcomer.subscriber }), cx.settings);
        if is_gateways {
            return within(count(&totals.sessions), settings.max_sessions + GATEWAYS_LEEWAY);
        }
        within(count(&totals.sessions), settings.max_sessions)
            && if newcomer.lane.is_for_visitors() {
                count(&totals.visitors) < settings.max_visitors
                    && within(account.map_or(0, Account::visitors), settings.visitors_per_subscriber)
            } else {
                within(account.map_or(0, Account::own_sessions), settings.sessions_per_subscriber)
            }
    }
);

/// Looks at the next ticket, and says whether the search goes on.
#[inline(always)]
fn step<S: Sessions>(newcomer: &mut Newcomer) -> bool {
    match S::take_ticket(newcomer) {
        Taken::Ticket(index) if S::redeem(index, newcomer) => {
            (newcomer.stage, newcomer.found) = (Stage::FOUND, index);
            false
        }
        Taken::Ticket(_) | Taken::Nothing => true,
        Taken::End => false,
    }
}

#[derive(Clone, Copy)]
pub enum Taken {
    /// No more tickets are left.
    End,
    /// The ticket was another subscriber's, or another CPU has taken it.
    Nothing,
    Ticket(u32),
}

words! {
    Taken: |taken| match taken { Self::End => 0, Self::Nothing => 1, Self::Ticket(index) => index + 2 },
        |word| match word { 0 => Self::End, 1 => Self::Nothing, _ => Self::Ticket(word - 2) };
}

/// At the end of a queue, the search moves on to the next queue or the next stage.
#[inline(always)]
pub fn take_ticket<S: Sessions>(cx: &Context, newcomer: &mut Newcomer) -> Taken {
    let taken = take_from_queue::<S>(cx, newcomer);
    if !matches!(taken, Taken::End) {
        return taken;
    }
    newcomer.queues_done = newcomer.queues_done.wrapping_add(1);
    if newcomer.stage == Stage::SUBSCRIBER {
        newcomer.stage = Stage::NONE_LEFT;
    } else if u32::from(newcomer.queues_done) >= geometry().queues.min(MOST_QUEUES) {
        (newcomer.stage, newcomer.queues_done) = (newcomer.stage.wrapping_add(1), 0);
    }
    if newcomer.stage < Stage::NONE_LEFT { Taken::Nothing } else { Taken::End }
}

#[inline(always)]
fn take_from_queue<S: Sessions>(cx: &Context, newcomer: &Newcomer) -> Taken {
    let (geometry, stage) = (geometry(), newcomer.stage);
    let of_visitors =
        if stage == Stage::SUBSCRIBER { newcomer.lane.is_for_visitors() } else { stage != Stage::OWN };
    // A full table begins with the newcomer's own queue, so that whoever fills the table is the first to pay.
    let rank =
        (queue::own_queue(&newcomer.subscriber) + u32::from(newcomer.queues_done)) % geometry.queues.max(1);
    let queue = rank + if of_visitors { geometry.queues } else { 0 };
    let Some(ends) = queue::ends(S::TABLE, queue) else { return Taken::End };
    let len = geometry.len_of(queue);
    let position = if stage == Stage::SUBSCRIBER {
        let Some(account) = ACCOUNTS.get(&{ newcomer.subscriber }) else { return Taken::End };
        let [own, visitors] = &account.cursors;
        advance(if of_visitors { visitors } else { own }, ends, len)
    } else {
        let shelter = u64::from(cx.settings.max_sessions / SHELTER / geometry.queues.max(1)).max(1);
        let (head, tail) = (ends.head.get(), ends.tail.get());
        if stage == Stage::VISITORS
            && tail.wrapping_sub(head) <= shelter
            && S::marks(geometry.index(queue, head)).is_some_and(|(_, stamp)| stamp.age(cx.now) < YOUTH)
        {
            return Taken::End;
        }
        advance(&ends.head, ends, len)
    };
    match position {
        Taken::Ticket(place) => {
            let index = geometry.index(queue, place.into());
            let is_wanted =
                |(tag, _)| stage != Stage::SUBSCRIBER || tag == queue::tag_of(&newcomer.subscriber);
            if S::marks(index).is_some_and(is_wanted) { Taken::Ticket(index) } else { Taken::Nothing }
        }
        other => other,
    }
}

/// Moves a cursor on by one ticket, and returns that ticket's place in its ring. A cursor that the tail has overtaken,
/// or that is from another [edition](gateway_common::queue::Edition), goes on from the oldest ticket.
#[inline(always)]
fn advance(cursor: &Shared<u64>, ends: &Ends, len: u32) -> Taken {
    // The tail is read last, so that another CPU cannot have moved either of the others past it.
    let (seen, head, tail) = (cursor.get(), ends.head.get(), ends.tail.get());
    let is_in_ring = tail.wrapping_sub(seen) <= len.into();
    let position = if is_in_ring { seen } else { tail.saturating_sub(len.into()).max(head) };
    if position >= tail {
        Taken::End
    } else if compare_and_swap(cursor, seen, position + 1) {
        Taken::Ticket(position.checked_rem(len.into()).unwrap_or(0) as u32)
    } else {
        Taken::Nothing
    }
}
