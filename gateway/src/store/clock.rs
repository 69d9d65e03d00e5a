//! Carries a point in time across restarts and reboots.
//!
//! Within one boot the monotonic clock decides, so setting the wall clock changes no lease. After a
//! reboot only the wall clock can tell how long the box was off, and it is not believed when it has run
//! backwards.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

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

/// A point in time, as an offset from when it was written.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Moment {
    written: Reading,
    offset_ms: i64,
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

    fn in_boot(boot: Uuid) -> anyhow::Result<Self> {
        let monotonic_ms = millis(clock_gettime(ClockId::CLOCK_MONOTONIC)?.into());
        let unix_ms = millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        Ok(Self { now: Instant::now(), reading: Reading { boot, monotonic_ms, unix_ms } })
    }

    pub(super) fn moment(&self, at: Instant) -> Moment {
        let ahead = millis(at.saturating_duration_since(self.now));
        let behind = millis(self.now.saturating_duration_since(at));
        Moment { written: self.reading, offset_ms: ahead.checked_signed_diff(behind).unwrap_or(i64::MAX) }
    }

    pub(super) fn instant(&self, moment: Moment) -> Instant {
        let Moment { written, offset_ms } = moment;
        let elapsed = if written.boot == self.reading.boot {
            self.reading.monotonic_ms.saturating_sub(written.monotonic_ms)
        } else {
            // At least this boot's uptime has passed, whatever the wall clock says.
            self.reading.unix_ms.saturating_sub(written.unix_ms).max(self.reading.monotonic_ms)
        };
        let offset = offset_ms.saturating_sub_unsigned(elapsed);
        let distance = Duration::from_millis(offset.unsigned_abs());
        let at = if offset < 0 { self.now.checked_sub(distance) } else { self.now.checked_add(distance) };
        at.unwrap_or(self.now)
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
