//! The handle on the port log, through which commands reach whichever recorder is running.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::inputs::Inputs;
use crate::portlog::{Counters, Settings, Totals};

/// A disk that hangs must not hold `whois` up for longer.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

/// A request for a flush, which is answered once the files are written.
pub type Flush = oneshot::Sender<()>;

#[derive(Clone)]
pub struct PortLogHandle {
    inputs: Inputs,
    counters: Counters,
    flushes: Rc<RefCell<Option<mpsc::Sender<Flush>>>>,
}

impl PortLogHandle {
    pub fn new(inputs: Inputs) -> Self {
        Self { inputs, counters: Counters::default(), flushes: Rc::default() }
    }

    /// The counters outlast each recorder, so that a reload does not reset them.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// `None` while nothing is logged or exported.
    pub fn totals(&self) -> Option<Totals> {
        Settings::of(&self.inputs.config()).is_on().then(|| self.counters.with(|it| it.clone()))
    }

    /// Sends every later request for a flush to the caller.
    pub fn take_over_flushes(&self) -> mpsc::Receiver<Flush> {
        let (flushes, requests) = mpsc::channel(1);
        self.flushes.replace(Some(flushes));
        requests
    }

    /// Returns whether the files have all that has happened.
    pub async fn flush(&self) -> bool {
        let (flushes, (waiter, done)) = (self.flushes.borrow().clone(), oneshot::channel());
        let Some(flushes) = flushes else { return false };
        let flushed = async { flushes.send(waiter).await.is_ok() && done.await.is_ok() };
        tokio::time::timeout(FLUSH_PATIENCE, flushed).await == Ok(true)
            && self.totals().is_some_and(|totals| totals.error.is_none())
    }
}
