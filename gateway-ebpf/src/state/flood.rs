//! Notes the ports that are flooded with visitors. The daemon reports them, and removes the notes.

use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::flood::{Flood, FloodKey, MAX_FLOODS};

use crate::base::context::Context;
use crate::base::kernel::{atomic_add, lookup};
use crate::base::table::insert_new;

#[map(name = "floods")]
static FLOODS: HashMap<FloodKey, Flood> = HashMap::pinned(MAX_FLOODS, 0);

/// Counts one new flow of a flood. A flood for which the map has no room is resisted all the same.
#[inline(always)]
pub fn note(cx: &Context, key: &FloodKey) {
    if lookup(&FLOODS, key).is_none() {
        insert_new(&FLOODS, key, &Flood { began: cx.now, ..Flood::default() });
    }
    if let Some(flood) = lookup(&FLOODS, key) {
        atomic_add(&flood.flows, 1);
        flood.last_seen.raise(cx.now);
    }
}
