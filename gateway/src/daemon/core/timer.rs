//! Waits for the deadlines that the protocol logic returns.

use std::time::Instant;

/// Never returns if there is no deadline.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(at) => tokio::time::sleep_until(at.into()).await,
        None => std::future::pending().await,
    }
}
