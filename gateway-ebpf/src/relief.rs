//! Makes room in full tables while the daemon, which otherwise sweeps them, is down.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::settings::Features;
use gateway_common::{Shared, Tick};

use crate::alone::alone;
use crate::kernel::{compare_and_swap, for_each, is_on, only, random};
use crate::maps::{CONTACTS, FLOWS, MAPPINGS, Nat};
use crate::pool::block::{self, BLOCKS};
use crate::pool::{self, HOLDINGS};
use crate::stand_in::{self, STAND_INS};
use crate::{firewall6, mapping, session};

/// How long after its last sweep the daemon counts as down: a minute or so.
const PATIENCE: Tick = 512;
/// A search reads whole tables, so one that finds little is not repeated for some seconds.
const REST: Tick = 32;
/// A search stops after about this many entries of a table.
const BUDGET: u32 = 4096;

/// No search starts before this time.
#[map(name = "next_relief")]
static NEXT_RELIEF: Array<Shared<Tick>> = Array::pinned(1, 0);

/// The daemon is sweeping.
#[inline(always)]
pub fn postpone(nat: &Nat) -> Option<()> {
    only(&NEXT_RELIEF).map(|next| next.set(nat.after(PATIENCE)))
}

alone!(
    /// Called after a full table has refused a flow, whose next packet then finds room.
    pub fn make_room(nat) -> () = search
);

#[inline(always)]
fn search(nat: &Nat) {
    let Some(next) = only(&NEXT_RELIEF) else { return };
    let due = next.get();
    if nat.now < due || !compare_and_swap(next, due, nat.after(REST)) {
        return;
    }
    let more = reap(&FLOWS, |key, flow| session::remove_if_over(nat, key, flow))
        | reap(&MAPPINGS, |external, mapping| mapping::remove_if_spent(nat, external, mapping))
        | reap(&CONTACTS, |contact, expiry| expiry.get() <= nat.now && CONTACTS.remove(contact).is_ok())
        | reap(&STAND_INS, |address, entry| stand_in::remove_if_spent(nat, address, entry));
    if is_on(Features::POOL) {
        reap(&BLOCKS, |key, block| block::remove_if_spent(nat, key, block));
        reap(&HOLDINGS, |subscriber, holding| pool::remove_if_spent(nat, subscriber, holding));
    }
    if more | (is_on(Features::FIREWALL6) && firewall6::make_room(nat)) {
        next.set(nat.now);
    }
}

/// Offers each entry to `remove`, and says whether the budget ran out.
#[inline(always)]
pub fn reap<K: Copy, V>(map: &'static HashMap<K, V>, remove: impl Fn(&K, &V) -> bool) -> bool {
    let mut stopped = false;
    for_each(
        map,
        #[inline(always)]
        |key, value| {
            // By chance and not by count, because the verifier would follow a count through every value.
            stopped = remove(key, value) && random().is_multiple_of(BUDGET);
            !stopped
        },
    );
    stopped
}
