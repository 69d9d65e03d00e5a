//! What a hook decides about a packet. `Ok` lets the packet go on, and [`Stop`] does not.

use gateway_common::counters::DropReason;

use super::kernel::global_fn::SmallWord;

/// Why a packet goes no further.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    Dropped(DropReason),
    /// The program has dealt with the packet, as by sending a copy, so its end is not a drop.
    Taken,
}

impl From<DropReason> for Stop {
    fn from(reason: DropReason) -> Self {
        Self::Dropped(reason)
    }
}

/// Above the number of any drop reason.
const TAKEN: u32 = 0x100;

words! {
    Stop: |stop| if let Self::Dropped(reason) = stop { reason as u32 } else { TAKEN },
        |word| if word == TAKEN { Self::Taken } else { Self::Dropped(DropReason::from_number(word)) };
}

impl SmallWord for Stop {}
