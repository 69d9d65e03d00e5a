//! Fills the [queues](gateway_common::queue) that replace those of another size.
//!
//! The old programs go on opening sessions, whose tickets go to the old queues. So the sessions get their tickets in
//! two passes: before the new programs are attached, and after it for those that have come meanwhile. Until the
//! second has ended, the new programs allow more sessions than the limits do.

use anyhow::Result;
use gateway_common::queue::{Edition, Ends};
use gateway_common::{Shared, Tick};

use super::Datapath;
use super::adoption::Sessions;
use super::pins::Pins;
use super::placement::Phase;
use super::sys::Table;

/// Queues that have had the first pass.
pub struct NewQueues {
    first_pass: Tick,
}

impl NewQueues {
    /// Makes the first pass, which must come before the new programs are attached. `count` is the number of queues.
    pub fn begin(datapath: &mut Datapath, pins: &Pins, count: u32) -> Result<Self> {
        datapath.settings.unfilled_queues =
            give_edition(&Table::open(&pins.maps().join("queue_ends"))?, count)?;
        // This pass cannot see the entries that a resize has yet to move.
        let first_pass = if datapath.phase == Phase::Moving { 0 } else { datapath.now()? };
        datapath.adopt_sessions(Sessions::Queued { since: 0 })?;
        Ok(Self { first_pass })
    }

    /// Makes the second pass, which must wait until the old programs are gone, and puts the usual limits in force.
    pub fn fill(&self, datapath: &mut Datapath) -> Result<()> {
        datapath.adopt_sessions(Sessions::Queued { since: self.first_pass })?;
        datapath.settings.unfilled_queues = Edition::FIRST;
        datapath.publish()
    }
}

/// Queues that a run has begun before it crashed keep their edition. The first queue gets it last, and so speaks for all.
fn give_edition(queues: &Table<u32, Ends>, count: u32) -> Result<Edition> {
    let given = Edition::of(queues.get(&0)?.tail.get());
    if given != Edition::FIRST {
        return Ok(given);
    }
    let edition = Edition(rand::random_range(1..u32::MAX / 2));
    let start = || Shared::new(edition.first_position());
    (0..count).rev().try_for_each(|queue| queues.set(&queue, Ends { head: start(), tail: start() }))?;
    Ok(edition)
}
