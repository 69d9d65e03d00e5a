//! Counts every refusal, and logs as many as a flood allows.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

const LINES_PER_WINDOW: u32 = 20;
const WINDOW: Duration = Duration::from_secs(10);

/// Other devices' own SSDP traffic, which would crowd everything else out of the log.
const EVERYDAY: [&str; 2] = ["not_a_search", "other_target"];

pub struct Refusals {
    counts: BTreeMap<(&'static str, &'static str), u64>,
    window_began: Instant,
    in_window: u32,
}

impl Refusals {
    pub fn new(now: Instant) -> Self {
        Self { counts: BTreeMap::new(), window_began: now, in_window: 0 }
    }

    pub fn record(&mut self, service: &'static str, peer: IpAddr, reason: &'static str, now: Instant) {
        *self.counts.entry((service, reason)).or_default() += 1;
        if EVERYDAY.contains(&reason) {
            return tracing::debug!("{service}: ignored {peer}: {reason}");
        }
        if now.saturating_duration_since(self.window_began) >= WINDOW {
            (self.window_began, self.in_window) = (now, 0);
        }
        self.in_window = self.in_window.saturating_add(1);
        if self.in_window <= LINES_PER_WINDOW {
            tracing::info!("{service}: refused {peer}: {reason}");
        } else if self.in_window == LINES_PER_WINDOW + 1 {
            tracing::info!("too many refusals to log; `portgate status` counts them all");
        }
    }

    pub fn by_service(&self) -> BTreeMap<String, BTreeMap<String, u64>> {
        let mut services = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (&(service, reason), &count) in &self.counts {
            services.entry(service.to_owned()).or_default().insert(reason.to_owned(), count);
        }
        services
    }
}
