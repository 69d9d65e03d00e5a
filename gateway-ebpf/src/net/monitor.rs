//! Reports dropped packets to `portgate monitor` and to the trace. A packet that passes runs none of this.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, RingBuf};
use gateway_common::counters::DropReason;
use gateway_common::monitor::RING_BYTES;
use gateway_common::{Shared, Tick};

use super::trace;
use crate::base::context::Context;
use crate::base::kernel::{Skb, only};

#[map(name = "drops")]
static DROPS: RingBuf = RingBuf::pinned(RING_BYTES, 0);

/// The time until which someone reads the ring.
#[map(name = "watched")]
static WATCHED: Array<Shared<Tick>> = Array::pinned(1, 0);

/// Reports a drop, and then counts it. The daemon finds from the counters what a full ring has lost.
#[inline(always)]
pub fn record_drop(cx: &Context, skb: &Skb, reason: DropReason) {
    if only(&WATCHED).is_some_and(|until| cx.now < until.get()) {
        skb.sample(&DROPS, reason as u32);
    }
    cx.count_drop(reason);
    trace::dropped(cx, skb, reason);
}
