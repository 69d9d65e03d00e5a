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

global_fn!(
    /// Runs after a packet was dropped for lack of room, so that its flow's next packet finds some.
    pub fn make_room(cx: &Context) {
        let Some(next) = only(&NEXT_SEARCH) else { return };
        let due = next.get();
        if cx.now < due || attendance::is_within(cx, PATIENCE) || !compare_and_swap(next, due, cx.after(REST))
        {
            return;
        }
        let more = reap(FLOWS, |key, flow| removal::remove_if_over(cx, key, flow))
            | reap(MAPPINGS, |external, mapping| mapping::remove_if_spent(cx, external, mapping))
            | reap(CONTACTS, |contact, expiry| filtering::remove_contact_if_over(cx, contact, expiry))
            | reap(STAND_INS, |address, entry| stand_in::remove_if_spent(cx, address, entry));
        reap(ACCOUNTS, account::remove_if_empty);
        if is_on(Features::POOL) {
            reap(BLOCKS, |key, block| block::remove_if_spent(cx, key, block));
            reap(HOLDINGS, |subscriber, holding| holding::remove_if_spent(cx, subscriber, holding));
        }
        if more | (is_on(Features::FIREWALL6) && firewall6::commands::make_room(cx)) {
            next.set(cx.now);
        }
    }
);
