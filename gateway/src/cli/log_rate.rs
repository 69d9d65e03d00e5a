//! Bounds how fast any one message can fill the log.

use std::collections::HashMap;
use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;

const LINES_PER_WINDOW: u32 = 100;
const WINDOW: Duration = Duration::from_secs(10);

/// For each place in the code that logs: when its window began, and its lines since.
#[derive(Default)]
pub struct LogRate(Mutex<HashMap<Identifier, (Instant, u32)>>);

impl<S: Subscriber> Layer<S> for LogRate {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        // Whoever turns debugging on wants every line.
        if *event.metadata().level() > Level::INFO {
            return true;
        }
        let (Ok(mut windows), now) = (self.0.lock(), Instant::now()) else { return true };
        let (began, lines) = windows.entry(event.metadata().callsite()).or_insert((now, 0));
        if now >= *began + WINDOW {
            (*began, *lines) = (now, 0);
        }
        *lines = lines.saturating_add(1);
        if *lines == LINES_PER_WINDOW + 1 {
            let _ = writeln!(
                std::io::stderr(),
                "too many lines of one kind; leaving them out for up to {WINDOW:?}"
            );
        }
        *lines <= LINES_PER_WINDOW
    }
}

#[cfg(test)]
mod tests {
    use tracing_subscriber::prelude::*;

    use super::*;

    #[test]
    fn a_repeated_message_is_cut_short_and_hides_no_other() {
        let log = tempfile::NamedTempFile::new().unwrap();
        let lines = tracing_subscriber::fmt::layer().with_writer(log.reopen().unwrap());
        tracing::subscriber::with_default(
            tracing_subscriber::registry().with(lines).with(LogRate::default()),
            || {
                (0..150).for_each(|number| tracing::warn!("flood {number}"));
                tracing::info!("news");
            },
        );
        let text = std::fs::read_to_string(log).unwrap();
        assert_eq!(["flood", "news"].map(|word| text.matches(word).count()), [100, 1]);
    }
}
