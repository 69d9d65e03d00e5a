//! Carries a point in time across restarts and reboots.
//!
//! Stored times count from the store's first start, on a timeline that only runs forward. Within one boot
//! the monotonic clock moves it, so setting the date changes no lease. The wall clock is asked one thing
//! alone: how long the box was off.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// A longer gap is taken for a clock that was wrong on one side of the reboot, as in 1970.
const LONGEST_OUTAGE: Duration = Duration::from_hours(30 * 24);
/// The two clocks are slewed alike, so only setting the date parts them by more.
const STEP: Duration = Duration::from_secs(2);

/// One reading of all the clocks.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub now: Instant,
    pub(super) reading: Reading,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Reading {
    pub boot: Uuid,
    pub monotonic_ms: u64,
    pub unix_ms: u64,
}

impl Clock {
    pub fn read() -> anyhow::Result<Self> {
        const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
        let boot = std::fs::read_to_string(BOOT_ID).context(BOOT_ID)?.trim().parse().context(BOOT_ID)?;
        Self::in_boot(boot)
    }

    /// A fresh reading.
    pub fn again(&self) -> anyhow::Result<Self> {
        Self::in_boot(self.reading.boot)
    }

    /// Whether someone has set the date between the two readings.
    pub fn was_set_since(&self, earlier: &Self) -> bool {
        let (now, then) = (self.reading, earlier.reading);
        let expected = then.unix_ms.saturating_add(now.monotonic_ms.saturating_sub(then.monotonic_ms));
        now.unix_ms.abs_diff(expected) > millis(STEP)
    }

    fn in_boot(boot: Uuid) -> anyhow::Result<Self> {
        let monotonic_ms = millis(clock_gettime(ClockId::CLOCK_MONOTONIC)?.into());
        let unix_ms = millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        Ok(Self { now: Instant::now(), reading: Reading { boot, monotonic_ms, unix_ms } })
    }
}

impl Reading {
    fn since(self, earlier: Self) -> u64 {
        if self.boot == earlier.boot {
            return self.monotonic_ms.saturating_sub(earlier.monotonic_ms);
        }
        let by_date = self.unix_ms.checked_sub(earlier.unix_ms).filter(|&gap| gap <= millis(LONGEST_OUTAGE));
        // At least this boot's uptime has passed, whatever the wall clock says.
        by_date.unwrap_or(0).max(self.monotonic_ms)
    }
}

/// Where the timeline stood at the last commit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Mark {
    reading: Reading,
    age_ms: u64,
}

impl Mark {
    pub fn later(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        other.into_iter().chain(one).max_by_key(|mark| mark.age_ms)
    }
}

/// A point on the timeline.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Moment {
    offset_ms: i64,
}

/// Ties the store's timeline to this process's clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timeline {
    started: Instant,
    age_ms: u64,
}

impl Timeline {
    pub fn resume(last: Option<Mark>, clock: &Clock) -> Self {
        let age_ms = last.map_or(0, |last| last.age_ms.saturating_add(clock.reading.since(last.reading)));
        Self { started: clock.now, age_ms }
    }

    pub fn mark(self, clock: &Clock) -> Mark {
        let running = millis(clock.now.saturating_duration_since(self.started));
        Mark { reading: clock.reading, age_ms: self.age_ms.saturating_add(running) }
    }

    pub fn moment(self, at: Instant) -> Moment {
        let ahead = millis(at.saturating_duration_since(self.started)).saturating_add(self.age_ms);
        let behind = millis(self.started.saturating_duration_since(at));
        Moment { offset_ms: ahead.checked_signed_diff(behind).unwrap_or(i64::MAX) }
    }

    /// The next point after `at` that is a whole number of steps from the store's first start.
    pub fn round_up(self, at: Instant, step: Duration) -> Instant {
        let (offset_ms, step) = (self.moment(at).offset_ms, millis(step));
        let past = offset_ms.unsigned_abs().checked_rem(step).unwrap_or(0);
        self.instant(Moment { offset_ms: offset_ms.saturating_add_unsigned(step - past) })
    }

    pub fn instant(self, moment: Moment) -> Instant {
        let offset = moment.offset_ms.saturating_sub_unsigned(self.age_ms);
        let (started, distance) = (self.started, Duration::from_millis(offset.unsigned_abs()));
        let at = if offset < 0 { started.checked_sub(distance) } else { started.checked_add(distance) };
        at.unwrap_or(started)
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
