//! Reports dropped packets to `portgate monitor`. A packet that passes runs none of this.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, RingBuf};
use gateway_common::counters::DropReason;
use gateway_common::monitor::RING_BYTES;
use gateway_common::{Shared, Tick};

use crate::kernel::{Skb, only};
use crate::maps::Nat;

#[map(name = "drops")]
static DROPS: RingBuf = RingBuf::pinned(RING_BYTES, 0);

/// Until when someone reads the ring.
#[map(name = "watched")]
static WATCHED: Array<Shared<Tick>> = Array::pinned(1, 0);

/// Comes before the drop is counted. The daemon finds what a full ring has lost by the counters.
#[inline(always)]
pub fn report(nat: &Nat, skb: &Skb, reason: DropReason) {
    if only(&WATCHED).is_some_and(|until| nat.now < until.get()) {
        skb.sample(&DROPS, reason as u32);
    }
}
