//! Which address of the pool each subscriber has (RFC 6888 REQ-2).
//!
//! A subscriber's first choice follows from its address alone, so a standby gateway makes the same choice.

use aya_ebpf::bindings::{BPF_ANY, BPF_NOEXIST};
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::endpoint::Address;
use gateway_common::pool::Holding;
use gateway_common::settings::Features;
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::{is_on, lookup, table};
use crate::state::uplink::{self, Uplink};
use crate::state::{pool_addresses, quota, stand_in};

/// How long a holding or a block lasts before a mapping keeps it: some seconds.
pub const POOL_GRACE: Tick = 32;

#[map(name = "holdings")]
pub static HOLDINGS: HashMap<Address, Holding> = table();

#[inline(always)]
pub fn address_at(cx: &Context, place: u32) -> Address {
    pool_addresses::nth(place).unwrap_or(Uplink::of(cx).address())
}

#[inline(always)]
pub fn of(cx: &Context, subscriber: &Address) -> Option<&'static Holding> {
    lookup(&HOLDINGS, subscriber).filter(|holding| uplink::is_external(cx, holding.address))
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
    let stale = lookup(&HOLDINGS, &subscriber).is_some_and(|old| !uplink::is_external(cx, old.address));
    if uplink::is_external(cx, address) {
        let holding =
            Holding { address, kept_until: Shared::new(cx.after(POOL_GRACE)), ..Holding::default() };
        let _ = HOLDINGS.insert(&subscriber, &holding, if stale { BPF_ANY } else { BPF_NOEXIST }.into());
    }
}

/// The address that the host's packets leave with.
#[inline(always)]
pub fn address_of(cx: &Context, host: Address) -> Address {
    let held = if is_on(Features::POOL) { of(cx, stand_in::subscriber(&host, 0)) } else { None };
    held.map_or(Uplink::of(cx).address(), |holding| holding.address)
}

#[inline(always)]
pub fn remove_if_spent(cx: &Context, subscriber: &Address, holding: &Holding) -> bool {
    let spent =
        holding.blocks.get() == 0 && holding.kept_until.get() <= cx.now && !quota::has_any(subscriber);
    spent && HOLDINGS.remove(subscriber).is_ok()
}
