//! The thread that writes the log and exports it, so that no request waits for either.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::export::Exporter;
use super::files::Files;
use super::ledger::Ledger;
use super::record::{Line, Stamp};
use super::{Census, Event, Gap, Time};
use crate::config::Config;

/// Lines that are kept while the disk takes none.
pub(super) const MAX_BACKLOG: usize = 1 << 16;
/// How often a failed disk is tried again.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub folder: PathBuf,
    /// In bytes; zero keeps no files.
    pub limit: u64,
    pub collector: Option<SocketAddr>,
}

impl Settings {
    pub fn of(config: &Config) -> Self {
        let megabytes = config.log_megabytes();
        let (folder, limit) = (config.state_dir.join("port-log"), u64::from(megabytes) * 1_000_000);
        Self { folder, limit, collector: config.carrier.ipfix }
    }

    pub fn is_on(&self) -> bool {
        self.limit > 0 || self.collector.is_some()
    }
}

/// Records, since the daemon's start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub written: u64,
    /// Includes those that `lost.export` counts.
    pub exported: u64,
    /// Made up for a change that no event had told of.
    pub inferred: u64,
    pub lost: Losses,
    /// Why the disk takes no records, while it does not.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Losses {
    /// The kernel's ring buffer was full.
    pub kernel: u64,
    /// The recorder was too far behind.
    pub queue: u64,
    pub disk: u64,
    pub export: u64,
}

impl Losses {
    pub fn by_place(self) -> [(&'static str, u64); 4] {
        [("kernel", self.kernel), ("queue", self.queue), ("disk", self.disk), ("export", self.export)]
    }
}

#[derive(Clone, Default)]
pub struct Counters(Arc<Mutex<Totals>>);

impl Counters {
    pub fn with<R>(&self, work: impl FnOnce(&mut Totals) -> R) -> R {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

pub enum Input {
    Events(Vec<Event>),
    Census(Census),
    Flush(Waiter),
}

/// Called when what came before it has been written, or has failed to be.
type Waiter = Box<dyn FnOnce() + Send>;

pub struct Recorder {
    ledger: Ledger,
    files: Option<Files>,
    exporter: Option<Exporter>,
    counters: Counters,
    backlog: Vec<Line>,
    /// What has not fitted in the backlog.
    overflow: Option<Gap>,
    /// Set while there is something to write: when to try.
    due: Option<Instant>,
}

impl Recorder {
    pub fn open(settings: &Settings, counters: Counters) -> Self {
        let mut ledger = Ledger::default();
        let files = (settings.limit > 0).then(|| Files::open(&settings.folder, settings.limit, &mut ledger));
        let exporter = settings.collector.map(Exporter::new);
        Self { ledger, files, exporter, counters, backlog: Vec::new(), overflow: None, due: None }
    }

    /// Returns when the sender has gone. What arrives during one write shares the next.
    pub fn run(mut self, inputs: &Receiver<Input>) {
        loop {
            let first = match inputs.recv_timeout(RETRY) {
                Err(RecvTimeoutError::Disconnected) => break,
                first => first.ok(),
            };
            let batch = first.into_iter().chain(inputs.try_iter().take(16));
            let waiting = Vec::from_iter(batch.filter_map(|input| self.handle(input)));
            self.publish(&[]);
            if self.due.is_some_and(|at| at <= Instant::now()) {
                self.write();
            }
            waiting.into_iter().for_each(|waiter| waiter());
        }
        self.stop();
    }

    pub(super) fn handle(&mut self, input: Input) -> Option<Waiter> {
        match input {
            Input::Events(mut events) => {
                events.retain(|event| self.ledger.apply(event));
                self.publish(&events);
            }
            Input::Census(census) => self.mend(&census),
            Input::Flush(waiter) => return Some(waiter),
        }
        None
    }

    fn mend(&mut self, census: &Census) {
        let Census { time, lost, .. } = *census;
        let after = census.after.or(self.ledger.last).map(|after| after.min(time));
        let events = self.ledger.reconcile(&census.held, Stamp { time, after });
        if let Some(exporter) = &mut self.exporter {
            exporter.skip(lost.unwrap_or(0));
        }
        if let Some(after) = after {
            self.counters.with(|totals| totals.inferred += events.len() as u64);
            // After a crash nobody knows what was still on its way to the disk.
            let crashed = census.after.is_none() && !self.ledger.stopped;
            let lost = lost.filter(|&count| count > 0 || !crashed);
            if lost != Some(0) {
                self.keep(Line::Gap(Gap { after, time, lost }));
            }
        }
        self.publish(&events);
        // Even an empty log says since when it has been kept.
        self.due.get_or_insert_with(Instant::now);
    }

    fn publish(&mut self, events: &[Event]) {
        events.iter().for_each(|&event| self.keep(event.into()));
        let Some(exporter) = &mut self.exporter else { return };
        exporter.export(events);
        self.counters.with(|totals| {
            totals.exported += std::mem::take(&mut exporter.sent);
            totals.lost.export += std::mem::take(&mut exporter.lost);
        });
    }

    fn keep(&mut self, line: Line) {
        let Some(time) = line.time().filter(|_| self.files.is_some()) else { return };
        self.due.get_or_insert_with(Instant::now);
        // While the disk works, a burst needs no bound but that of the queue.
        if self.overflow.is_none() && (self.backlog.len() < MAX_BACKLOG || !self.is_failing()) {
            return self.backlog.push(line);
        }
        let after = if let Line::Gap(gap) = line { gap.after } else { time };
        let gap = self.overflow.get_or_insert(Gap { after, time, lost: None });
        *gap = Gap {
            after: gap.after.min(after),
            time: gap.time.max(time),
            lost: Some(gap.lost.unwrap_or(0) + 1),
        };
        self.counters.with(|totals| totals.lost.disk += 1);
    }

    fn is_failing(&self) -> bool {
        self.counters.with(|totals| totals.error.is_some())
    }

    pub(super) fn write(&mut self) {
        self.due = None;
        let Some(files) = &mut self.files else { return };
        let records = self.backlog.iter().filter(|it| matches!(it, Line::Began(_) | Line::Ended(_))).count();
        let len = self.backlog.len();
        if let Some(gap) = self.overflow {
            files.start_anew();
            self.backlog.push(Line::Gap(gap));
        }
        let error = files.write(&self.backlog, &self.ledger, Time::now()).err().map(|it| it.to_string());
        match (&error, self.counters.with(|totals| std::mem::replace(&mut totals.error, error.clone()))) {
            (Some(error), None) => {
                tracing::error!("cannot write the port log, and will keep trying: {error}")
            }
            (None, Some(_)) => tracing::info!("the port log can be written again"),
            _ => {}
        }
        if error.is_some() {
            self.backlog.truncate(len);
            self.due = Some(Instant::now() + RETRY);
        } else {
            (self.backlog, self.overflow) = (Vec::new(), None);
            self.counters.with(|totals| totals.written += records as u64);
        }
    }

    fn stop(mut self) {
        self.write();
        let records = self.backlog.len();
        if self.due.is_none() {
            self.keep(Line::Stopped { time: Time::now() });
            self.write();
        } else {
            self.counters.with(|totals| totals.lost.disk += records as u64);
            tracing::error!(
                "{records} records of the port log are lost, because the disk has not taken them"
            );
        }
    }
}
