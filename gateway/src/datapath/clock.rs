//! Converts durations to and from the data path's clock.

use std::time::Duration;

use anyhow::{Context, Result};
use gateway_common::{NEVER, Tick};
use nix::time::{ClockId, clock_getres};

const SHORTEST_TICK: Duration = Duration::from_millis(100);

/// A tick is `1 << shift` jiffies.
#[derive(Clone, Copy)]
pub struct Clock {
    pub shift: u32,
    tick: Duration,
}

impl Clock {
    pub fn of_this_kernel() -> Result<Self> {
        // The coarse clock moves once a jiffy.
        let jiffy = Duration::from(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?);
        let shift = (0..16).find(|shift| jiffy * (1 << shift) >= SHORTEST_TICK);
        let shift = shift.context("cannot tell how fast this kernel's clock ticks")?;
        Ok(Self { shift, tick: jiffy * (1 << shift) })
    }

    /// Rounded up, and one more for the tick under way, so that nothing ends early.
    pub fn ticks(self, span: Duration) -> Tick {
        if span.is_zero() {
            return 0;
        }
        Tick::try_from(span.as_nanos().div_ceil(self.tick.as_nanos()) + 1).unwrap_or(NEVER)
    }

    pub fn duration(self, ticks: Tick) -> Duration {
        self.tick * ticks
    }
}
