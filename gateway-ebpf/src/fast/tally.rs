//! Counts a packet that the fast path carries, for the gateway and for its entry.

use gateway_common::counters::Counter;
use gateway_common::session::Direction;

use super::entries;
use super::path::Path;
use crate::base::context::{Context, Counters};
use crate::base::kernel::{Bytes, Frame};
use crate::state::uplink::Uplink;

/// Counts a packet of so many segments, which on the WAN is longer than now by `growth`.
#[inline(always)]
pub fn count<P: Path>(
    cx: &Context,
    frame: &Frame<P>,
    direction: Direction,
    (segments, growth): (u64, isize),
) {
    let outbound = direction == Direction::OUTBOUND;
    let wan_len = (frame.len() + Uplink::first(cx).header_len()).wrapping_add_signed(growth);
    if let Some(counters) = Counters::get() {
        counters.add(P::CARRIED, segments);
        counters.add(if outbound { Counter::PacketsSent } else { Counter::PacketsReceived }, segments);
        counters.add(if outbound { Counter::BytesSent } else { Counter::BytesReceived }, wan_len as u64);
    }
    entries::count_carried(frame.entry, segments);
}
