//! The pace of announcements (RFC 6887 §14.1.3, RFC 6886 §3.2.1).

use std::time::{Duration, Instant};

const REPEATS: u32 = 10;
const FIRST_INTERVAL: Duration = Duration::from_millis(250);

/// A series of ten, at intervals that double.
#[derive(Default)]
pub(super) struct Announcer {
    sent: u32,
    last: Option<Instant>,
    next: Option<Instant>,
}

impl Announcer {
    /// Begins a series, in place of any that is under way.
    pub fn start(&mut self, now: Instant) {
        self.sent = 0;
        self.next = Some(self.last.map_or(now, |last| now.max(last + FIRST_INTERVAL)));
    }

    /// Whether to announce now.
    pub fn poll(&mut self, now: Instant) -> bool {
        let due = self.next.is_some_and(|at| at <= now);
        if due {
            // Measured, so that a late timer does not make the next interval less than double.
            let interval =
                self.last.filter(|_| self.sent > 0).map_or(FIRST_INTERVAL, |last| (now - last) * 2);
            self.sent += 1;
            self.last = Some(now);
            self.next = (self.sent < REPEATS).then_some(now + interval);
        }
        due
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.next
    }
}
