//! The notify protocol of sd_notify(3). Without `NOTIFY_SOCKET` it does nothing.

use sd_notify::NotifyState;

/// The daemon serves, after its start or a reload. `trouble` is why that reload failed.
pub fn ready(trouble: Option<&str>) {
    // A line break would begin another assignment.
    let status = trouble.and_then(|trouble| trouble.lines().next()).unwrap_or("serving");
    notify(&[NotifyState::Ready, NotifyState::Status(status)]);
}

/// The time tells systemd that this reload began after its signal.
pub fn reloading() {
    notify(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now())));
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Runs on the thread that serves, and so falls silent if that hangs.
pub async fn feed_watchdog() {
    let Some(timeout) = sd_notify::watchdog_enabled().filter(|timeout| !timeout.is_zero()) else { return };
    loop {
        notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(timeout / 2).await;
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}
