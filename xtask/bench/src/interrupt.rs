//! What must be undone even at Ctrl-C. The kernel removes all else that the rig makes.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{process, thread};

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

type Actions = BTreeMap<u64, Box<dyn FnOnce() + Send>>;

static PENDING: Mutex<Actions> = Mutex::new(BTreeMap::new());

/// Runs its action once: when it is dropped, or when a signal ends the rig.
pub struct Cleanup(u64);

impl Cleanup {
    pub fn new(action: impl FnOnce() + Send + 'static) -> Self {
        let mut pending = pending();
        let number = pending.last_key_value().map_or(0, |(last, _)| last + 1);
        pending.insert(number, Box::new(action));
        Self(number)
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        // The lock is held throughout, so that a signal does not end the rig in the middle of the action.
        let mut pending = pending();
        pending.remove(&self.0).into_iter().for_each(|action| action());
    }
}

pub fn watch() -> Result<()> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    thread::spawn(move || {
        let Some(signal) = signals.forever().next() else { return };
        let mut pending = pending();
        std::mem::take(&mut *pending).into_values().for_each(|action| action());
        let _ = emulate_default_handler(signal);
        process::exit(1);
    });
    Ok(())
}

fn pending() -> MutexGuard<'static, Actions> {
    PENDING.lock().unwrap_or_else(PoisonError::into_inner)
}
