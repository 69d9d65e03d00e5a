//! Removes expired entries from a table.

use gateway_common::control::Status;

use crate::base::kernel::random;
use crate::base::table::Table;

/// A search stops after about this many entries of a table.
const BUDGET: u32 = 4096;

/// Offers each entry to `remove`, and says whether the budget ran out.
#[inline(always)]
pub fn reap<T: Table>(table: T, remove: impl Fn(&T::Key, &T::Value) -> bool) -> bool {
    let mut stopped = false;
    table.for_each(
        #[inline(always)]
        |key, value| {
            // The search stops by chance, because the verifier would follow a count through every value.
            let stops = remove(key, value) && random().is_multiple_of(BUDGET);
            if stops {
                stopped = true;
            }
            !stops
        },
    );
    stopped
}

/// Offers one entry to `change`, at the daemon's command. An entry that it leaves as it is counts as not found.
#[inline(always)]
pub fn with_entry<T: Table>(
    table: T,
    key: &T::Key,
    change: impl FnOnce(&T::Value) -> bool,
) -> Result<(), Status> {
    if table.get(key).is_some_and(change) { Ok(()) } else { Err(Status::NotFound) }
}
