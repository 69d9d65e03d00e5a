//! Tells a full table that drops new flows from one in which old sessions give way to them.

use gateway_common::counters::DropReason;

use super::report::Report;

/// The counters, as they were when the drops for a full table were last seen to rise.
#[derive(Clone, Copy, Default)]
pub struct Fullness {
    dropped: u64,
    given_way: u64,
}

impl Fullness {
    pub fn note(&mut self, report: &Report) {
        let dropped = report.drops.get(DropReason::SessionsFull.name()).copied().unwrap_or(0);
        if dropped != self.dropped {
            *self = Self { dropped, given_way: report.sessions_given_way };
        }
    }

    /// Whether a flow has been dropped, and no session has given way since.
    pub fn is_dropping(mut self, report: &Report) -> bool {
        self.note(report);
        self.dropped > 0 && self.given_way == report.sessions_given_way
    }
}
