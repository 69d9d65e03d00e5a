//! Makes room in full tables while the daemon, which otherwise sweeps them, is down.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::settings::Features;
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::{compare_and_swap, is_on, only};
use crate::base::maps::{CONTACTS, FLOWS, MAPPINGS};
use crate::features::firewall6;
use crate::state::account::{self, ACCOUNTS};
use crate::state::pool::block::{self, BLOCKS};
use crate::state::pool::holding::{self, HOLDINGS};
use crate::state::stand_in::{self, STAND_INS};
use crate::state::sweep::reap;
use crate::state::{attendance, filtering, mapping, removal};

/// How long after it was last heard from the daemon counts as down: a minute or so.
const PATIENCE: Tick = 512;
/// A search reads whole tables, so one that finds little is not repeated for some seconds.
const REST: Tick = 32;

/// No search starts before this time. The name is that of layout 1.
#[map(name = "next_relief")]
static NEXT_SEARCH: Array<Shared<Tick>> = Array::pinned(1, 0);

/// Runs after a packet was dropped for lack of room, so that its flow's next packet finds some.
#[inline(always)]
pub fn make_room(cx: &Context) {
    if !is_due(cx) {
        return;
    }
    let more = reap_sessions(cx) | reap_mappings(cx) | (is_on(Features::FIREWALL6) && reap_firewall(cx));
    reap_holders(cx);
    if let Some(next) = only(&NEXT_SEARCH).filter(|_| more) {
        next.set(cx.now);
    }
}

global_fn!(
    /// Makes this CPU the one that searches.
    fn is_due(cx: &Context) -> bool {
        let Some(next) = only(&NEXT_SEARCH) else { return false };
        let due = next.get();
        due <= cx.now && !attendance::is_within(cx, PATIENCE) && compare_and_swap(next, due, cx.after(REST))
    }
);

// Each step of the sweep has a small frame of its own. A result says whether more entries may be left to remove.
global_fn!(
    fn reap_sessions(cx: &Context) -> bool {
        reap(
            FLOWS,
            #[inline(always)]
            |key, flow| removal::remove_if_over(cx, key, flow),
        )
    }
);

global_fn!(
    fn reap_mappings(cx: &Context) -> bool {
        reap(MAPPINGS, |external, mapping| mapping::remove_if_spent(cx, external, mapping))
            | reap(CONTACTS, |contact, expiry| filtering::remove_contact_if_over(cx, contact, expiry))
            | reap(STAND_INS, |address, entry| stand_in::remove_if_spent(cx, address, entry))
    }
);

global_fn!(
    fn reap_firewall(cx: &Context) -> bool {
        firewall6::commands::make_room(cx)
    }
);

global_fn!(
    fn reap_holders(cx: &Context) {
        reap(ACCOUNTS, account::remove_if_empty);
        if is_on(Features::POOL) {
            reap(BLOCKS, |key, block| block::remove_if_spent(cx, key, block));
            reap(HOLDINGS, |subscriber, holding| holding::remove_if_spent(cx, subscriber, holding));
        }
    }
);
