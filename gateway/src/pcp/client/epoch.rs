//! Telling from a server's epoch that it has lost state (RFC 6887 §8.5).

use std::time::Instant;

#[derive(Default)]
pub struct EpochCheck {
    previous: Option<(u32, Instant)>,
}

impl EpochCheck {
    pub fn has_begun(&self) -> bool {
        self.previous.is_some()
    }

    /// Records an epoch, and says whether it follows from the one before.
    pub fn is_valid(&mut self, epoch: u32, now: Instant) -> bool {
        let Some((previous, then)) = self.previous.replace((epoch, now)) else { return true };
        let server_delta = i128::from(epoch) - i128::from(previous);
        let client_delta = i128::from(now.saturating_duration_since(then).as_secs());
        // Reordered responses may go back by a second.
        server_delta >= -1
            && client_delta + 2 >= server_delta - server_delta / 16
            && server_delta + 2 >= client_delta - client_delta / 16
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_epoch_must_keep_pace_with_the_clock() {
        for (case, elapsed, epoch, valid) in [
            ("in step", 100, 1100, true),
            ("reordered", 0, 999, true),
            ("backwards", 0, 998, false),
            ("a second back, two seconds later", 2, 999, false),
            ("as slow as allowed", 160, 1148, true),
            ("too slow", 160, 1147, false),
            ("as fast as allowed", 148, 1160, true),
            ("too fast", 147, 1160, false),
            ("restarted long ago", 5000, 2000, false),
        ] {
            let (mut check, start) = (EpochCheck::default(), Instant::now());
            assert!(check.is_valid(1000, start), "the first epoch is always valid");
            assert_eq!(check.is_valid(epoch, start + Duration::from_secs(elapsed)), valid, "{case}");
        }
    }
}
