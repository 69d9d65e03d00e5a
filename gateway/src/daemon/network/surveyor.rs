//! Keeps [`Network::source_routes`] current, without letting a large table hold the daemon up.

use std::future::pending;
use std::io;
use std::time::Duration;

use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep_until, timeout};

use crate::config::Config;
use crate::host::{Network, Route};
use crate::uplink::Survey;

/// BGP changes routes without end, so the daemon rests this many times as long as it has read for their sake.
pub const LONG_REST: u32 = 99;
/// A survey that ends within this time takes effect together with the change that caused it, and needs no rest.
const BRIEF: Duration = Duration::from_millis(50);

type Outcome = io::Result<(Vec<Route>, Duration)>;

pub struct Surveyor {
    /// What the latest survey was begun for.
    surveys: Vec<Survey>,
    is_outdated: bool,
    running: Option<JoinHandle<Outcome>>,
    ended: Option<Outcome>,
    rested: Instant,
}

impl Surveyor {
    pub fn new() -> Self {
        Self { surveys: Vec::new(), is_outdated: false, running: None, ended: None, rested: Instant::now() }
    }

    pub fn surveys(&self) -> &[Survey] {
        &self.surveys
    }

    pub fn outdate(&mut self) {
        self.is_outdated = !self.surveys.is_empty();
    }

    /// Waits until [`Self::complete`] has something to do. Cancel-safe.
    pub async fn next(&mut self) {
        match &mut self.running {
            Some(task) => {
                self.ended = Some(task.await.unwrap_or_else(|error| Err(error.into())));
                self.running = None;
            }
            None if self.is_outdated => sleep_until(self.rested).await,
            None => pending().await,
        }
    }

    /// Begins a survey if one is due, and puts the routes of one that has ended in the place of the earlier ones.
    /// With `waits`, that is the same survey, however long it takes.
    pub async fn complete(&mut self, config: &Config, network: &mut Network, waits: bool) -> io::Result<()> {
        self.deliver(network)?;
        let wanted = Survey::all(config, network);
        if wanted.is_empty() {
            *self = Self::new();
            network.source_routes.clear();
        } else if wanted != self.surveys {
            // Only the administrator changes addresses, so this does not wait for the rest to end.
            (self.surveys, self.is_outdated, self.rested) = (wanted, true, Instant::now());
        }
        if self.is_outdated && self.running.is_none() && self.rested <= Instant::now() {
            let (surveys, began) = (self.surveys.clone(), Instant::now());
            self.running = Some(spawn_blocking(move || Ok((Survey::run(&surveys)?, began.elapsed()))));
            self.is_outdated = false;
            let _ = timeout(if waits { Duration::MAX } else { BRIEF }, self.next()).await;
        }
        self.deliver(network)
    }

    fn deliver(&mut self, network: &mut Network) -> io::Result<()> {
        let Some(outcome) = self.ended.take() else { return Ok(()) };
        let (routes, took) = outcome.inspect_err(|_| self.outdate())?;
        network.source_routes = routes;
        if took > BRIEF {
            self.rested = Instant::now() + took * LONG_REST;
        }
        Ok(())
    }
}
