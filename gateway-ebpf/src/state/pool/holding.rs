//! Which address of the pool each subscriber has (RFC 6888 REQ-2).
//!
//! A subscriber's first choice follows from its address alone, so a standby gateway makes the same choice.

use gateway_common::endpoint::Address;
use gateway_common::pool::{Division, Holding};
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::repeat;
use crate::base::table::Table;
use crate::state::uplink::{self, Uplink};
use crate::state::{account, pool_addresses, stand_in};

/// How long a holding or a block lasts before a mapping keeps it: some seconds.
pub const POOL_GRACE: Tick = 32;

hash_table!(pub HOLDINGS in holdings: Address => Holding, "holdings");

#[inline(always)]
pub fn address_at(cx: &Context, place: u32) -> Address {
    pool_addresses::nth(place).unwrap_or(Uplink::first(cx).address())
}

#[inline(always)]
pub fn of(cx: &Context, subscriber: &Address) -> Option<&'static Holding> {
    HOLDINGS.get(subscriber).filter(|holding| uplink::is_usual(cx, holding.address))
}

/// How many blocks the host's subscriber can have: its quota, or those that it has while its address has no more.
#[inline(always)]
pub fn most_blocks(cx: &Context, host: &Address, division: &Division) -> u32 {
    match of(cx, &stand_in::subscriber(host)) {
        Some(holding) if cx.now < holding.search_at.get() => holding.blocks.get(),
        _ => division.blocks_per_subscriber,
    }
}

/// A hash of the subscriber that is the same on every gateway.
#[inline(always)]
pub fn preference(subscriber: &Address) -> u32 {
    let word = stand_in::identity(subscriber)
        .map_or(subscriber.0.into(), |it| it.ipv6.high() ^ it.ipv6.low().rotate_left(32));
    let mix = |word: u64| (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mix(mix(word)) >> 33) as u32
}

/// Gives the subscriber this address, unless it has one.
#[inline(never)]
pub fn begin(cx: &Context, subscriber: Address, address: Address) {
    // An existing holding is replaced only if its address has left the pool. Otherwise another CPU was first.
    let stale = HOLDINGS.get(&subscriber).is_some_and(|old| !uplink::is_usual(cx, old.address));
    if uplink::is_usual(cx, address) {
        let holding =
            Holding { address, kept_until: Shared::new(cx.after(POOL_GRACE)), ..Holding::default() };
        if stale {
            HOLDINGS.remove(&subscriber);
        }
        HOLDINGS.insert(&subscriber, &holding);
    }
}

global_fn!(
    /// Waits for a CPU that is changing the holding's blocks. That takes microseconds, and the wait a millisecond at most.
    pub fn wait_until_idle(holding: &Holding) {
        repeat(
            1 << 18,
            #[inline(always)]
            move |_| holding.busy.get() != 0,
        );
    }
);

#[inline(always)]
pub fn remove_if_spent(cx: &Context, subscriber: &Address, holding: &Holding) -> bool {
    let spent =
        holding.blocks.get() == 0 && holding.kept_until.get() <= cx.now && !account::has_any(subscriber);
    spent && HOLDINGS.remove(subscriber)
}
