//! Whether the daemon is there. The programs do some of its work while it is not.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::only;

/// When the daemon last said that it is there. It does so every second.
#[map(name = "attended")]
static ATTENDED: Array<Shared<Tick>> = Array::pinned(1, 0);

#[inline(always)]
pub fn note(cx: &Context) {
    if let Some(time) = only(&ATTENDED) {
        time.set(cx.now);
    }
}

/// Whether the daemon has been heard from within this span.
#[inline(always)]
pub fn is_within(cx: &Context, span: Tick) -> bool {
    only(&ATTENDED).map(Shared::get).is_some_and(|time| time != 0 && cx.now < time.saturating_add(span))
}
