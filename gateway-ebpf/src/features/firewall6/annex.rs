//! Keeps each session's [`Annex`]: its counts, and the last recheck that it has passed.

use gateway_common::firewall6::{Annex, Tuple};
use gateway_common::session::Direction;
use gateway_common::stand_in::Identity;

use crate::base::context::Context;
use crate::base::kernel::{add_traffic, zeroed};
use crate::base::table::Table;
use crate::state::usage;

hash_table!(pub ANNEXES in annexes: Tuple => Annex, "annexes6");

/// Counts a packet that the slow path has found a live session for. `len` counts from its IP header on.
#[inline(always)]
pub fn count(tuple: &Tuple, direction: Direction, segments: u32, len: u32) {
    let annex = ANNEXES.get(tuple).or_else(
        #[inline(always)]
        || {
            ANNEXES.insert(tuple, zeroed());
            ANNEXES.get(tuple)
        },
    );
    if let Some(annex) = annex {
        add_traffic(annex.traffic.of(direction), segments.into(), len.into());
    }
}

/// Notes that the host's firewall has passed a packet in this direction.
#[inline(always)]
pub fn note_passed(cx: &Context, tuple: &Tuple, direction: Direction) {
    if let Some(annex) = ANNEXES.get(tuple) {
        annex.recheck(direction).raise(cx.settings.rechecked_at);
    }
}

/// The annex, unless this direction has yet to pass the host's firewall since the last recheck.
#[inline(always)]
pub fn if_passed(cx: &Context, tuple: &Tuple, direction: Direction) -> Option<&'static Annex> {
    ANNEXES.get(tuple).filter(|annex| annex.recheck(direction).get() == cx.settings.rechecked_at)
}

global_fn!(
    /// Hands the counts of a session that is being removed over to its host.
    pub fn remove(tuple: &Tuple) {
        let tuple = &{ *tuple };
        let Some(Annex { traffic, .. }) = ANNEXES.get(tuple) else { return };
        usage::take_over(&Identity::ipv6_host(tuple.host), &traffic.sent, Some(&traffic.received));
        ANNEXES.remove(tuple);
    }
);
