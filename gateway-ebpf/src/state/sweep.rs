//! Removes expired entries from a table.

use aya_ebpf::maps::HashMap;
use gateway_common::Plain;
use gateway_common::control::Status;

use crate::base::kernel::{for_each, lookup, random};

/// A search stops after about this many entries of a table.
const BUDGET: u32 = 4096;

/// Offers each entry to `remove`, and says whether the budget ran out.
#[inline(always)]
pub fn reap<K: Plain + Copy, V: Plain>(map: &'static HashMap<K, V>, remove: impl Fn(&K, &V) -> bool) -> bool {
    let mut stopped = false;
    for_each(
        map,
        #[inline(always)]
        |key, value| {
            // The search stops by chance, because the verifier would follow a count through every value.
            stopped = remove(key, value) && random().is_multiple_of(BUDGET);
            !stopped
        },
    );
    stopped
}

/// Offers one entry to `remove`, at the daemon's command. An entry that stays counts as not found.
#[inline(always)]
pub fn reap_one<K: Plain, V: Plain>(
    map: &'static HashMap<K, V>,
    key: &K,
    remove: impl FnOnce(&V) -> bool,
) -> Result<(), Status> {
    if lookup(map, key).is_some_and(remove) { Ok(()) } else { Err(Status::NotFound) }
}
