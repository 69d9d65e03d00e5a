//! The retransmission timer (RFC 6887 §8.1.1).

use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;

/// IRT and MRT.
const INITIAL_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_TIMEOUT: Duration = Duration::from_secs(1024);

/// How long to wait for an answer, given the wait before it, if there was one.
pub fn next_timeout(previous: Option<Duration>, rng: &mut SmallRng) -> Duration {
    let timeout = previous.map_or(INITIAL_TIMEOUT, |previous| MAX_TIMEOUT.min(previous * 2));
    timeout.mul_f64(rng.random_range(0.9..1.1))
}
