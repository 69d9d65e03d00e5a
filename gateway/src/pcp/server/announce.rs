//! When to send unsolicited ANNOUNCE responses (RFC 6887 §14.1.3).

use std::time::{Duration, Instant};

const REPEATS: u32 = 10;
const FIRST_INTERVAL: Duration = Duration::from_millis(250);

/// Paces a series of announcements at the start, and another whenever the epoch begins anew.
pub struct Announcer {
    sent: u32,
    next: Instant,
    /// The epoch as last seen, and when.
    seen: (u32, Instant),
}

impl Announcer {
    pub fn new(epoch: u32, now: Instant) -> Self {
        Self { sent: 0, next: now, seen: (epoch, now) }
    }

    /// Whether to announce now. Call it when the table changes, and at [`poll_timeout`](Self::poll_timeout).
    pub fn poll(&mut self, epoch: u32, now: Instant) -> bool {
        let (previous, then) = std::mem::replace(&mut self.seen, (epoch, now));
        if u64::from(epoch) < u64::from(previous) + now.saturating_duration_since(then).as_secs() {
            *self = Self::new(epoch, now);
        }
        let due = self.poll_timeout().is_some_and(|at| at <= now);
        if due {
            self.next = now + FIRST_INTERVAL * (1 << self.sent);
            self.sent += 1;
        }
        due
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        (self.sent < REPEATS).then_some(self.next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_announcements_at_doubling_intervals_follow_each_reset() {
        let start = Instant::now();
        let mut announcer = Announcer::new(0, start);
        let mut sent = Vec::new();
        while let Some(at) = announcer.poll_timeout() {
            assert!(announcer.poll((at - start).as_secs() as u32, at));
            sent.push((at - start).as_millis());
        }
        assert_eq!(sent, [0, 250, 750, 1750, 3750, 7750, 15_750, 31_750, 63_750, 127_750]);
        assert!(!announcer.poll(500, start + Duration::from_secs(500)));
        assert!(announcer.poll(0, start + Duration::from_secs(600)));
    }
}
