//! The model's time, in whole seconds.

pub type Seconds = u64;

/// Something that may end at any time from `earliest` on, and has ended at `latest`. The default has ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timer {
    earliest: Seconds,
    latest: Seconds,
}

impl Timer {
    /// An idle timeout, which docs/internals/datapath.md lets run over by a sixteenth.
    pub fn idle(now: Seconds, timeout: Seconds) -> Self {
        Self { earliest: now + timeout, latest: now + timeout + timeout.div_ceil(16) + 1 }
    }

    pub fn exact(end: Seconds) -> Self {
        Self { earliest: end, latest: end.saturating_add(1) }
    }

    pub fn runs(self, now: Seconds) -> bool {
        now < self.earliest
    }

    /// If it may or may not have ended by now, the time when it has.
    pub fn in_doubt_until(self, now: Seconds) -> Option<Seconds> {
        (self.earliest..self.latest).contains(&now).then_some(self.latest)
    }

    /// The last time at which it must still run, unless that is past or never comes.
    pub fn last_second(self, now: Seconds) -> Option<Seconds> {
        (self.runs(now) && self.earliest != Seconds::MAX).then(|| self.earliest - 1)
    }

    pub fn extend(&mut self, to: Self) {
        *self = Self { earliest: self.earliest.max(to.earliest), latest: self.latest.max(to.latest) };
    }

    pub fn shorten(&mut self, to: Self) {
        *self = Self { earliest: self.earliest.min(to.earliest), latest: self.latest.min(to.latest) };
    }
}
