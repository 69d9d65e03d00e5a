//! Feeds the port log with the kernel's blocks and the table's mappings.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use super::services::{Service, Stop};
use super::shared::Shared;
use crate::datapath::BlockFeed;
use crate::portlog::{Census, Counters, Event, Input, Recorder, Settings, Tenure, Time, Totals};
use crate::table::Table;

/// The ring buffer then takes 180,000 events a second, and the disk ten writes.
const TICK: Duration = Duration::from_millis(100);
/// The recorder may fall behind by 25 s, or by a million events.
const MAX_BATCHES: usize = 256;
const BATCH_LEN: usize = 4096;
/// A disk that hangs must not hold `whois` up for longer.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

/// Starts after the table is restored, and so does not take its mappings for new ones.
pub static SERVICE: Service = Service {
    start,
    must_restart: |old, new| Settings::of(old) != Settings::of(new),
    check: |_, _, _| Ok(()),
};

/// After a reload, the new recorder waits here for the old one to finish.
static ONE_RECORDER: Mutex<()> = Mutex::new(());

#[derive(Default)]
pub struct Kept {
    counters: Counters,
    flushes: RefCell<Option<mpsc::Sender<oneshot::Sender<()>>>>,
}

/// `None` while nothing is logged or exported.
pub fn totals(shared: &Shared) -> Option<Totals> {
    Settings::of(&shared.config()).is_on().then(|| shared.kept().portlog.counters.with(|it| it.clone()))
}

/// Returns whether the files have all that has happened.
pub async fn flush(shared: &Shared) -> bool {
    let (flushes, (waiter, done)) = (shared.kept().portlog.flushes.borrow().clone(), oneshot::channel());
    let Some(flushes) = flushes else { return false };
    let flushed = async { flushes.send(waiter).await.is_ok() && done.await.is_ok() };
    tokio::time::timeout(FLUSH_PATIENCE, flushed).await == Ok(true)
        && totals(shared).is_some_and(|totals| totals.error.is_none())
}

fn start(shared: &Shared, stop: Stop) -> Result<()> {
    let (config, counters) = (shared.config(), shared.kept().portlog.counters.clone());
    let settings = Settings::of(&config);
    let note = config.run_dir.join("block-events");
    // Whoever keeps the log next must know that it has missed something.
    if !settings.is_on() {
        let _ = std::fs::remove_file(&note);
        return Ok(());
    }
    let feed = BlockFeed::open(&config.pin_dir)?;
    let note = Note { path: note, label: format!("{} {}", feed.id, settings.limit > 0) };
    let ((queue, inputs), (running, ended)) = (sync_channel(MAX_BATCHES), oneshot::channel::<()>());
    std::thread::Builder::new().name("port log".into()).spawn(move || {
        let _held = (running, ONE_RECORDER.lock());
        Recorder::open(&settings, counters).run(&inputs);
    })?;
    let (flushes, requests) = mpsc::channel(1);
    shared.kept().portlog.flushes.replace(Some(flushes));
    let feeder = Feeder::new(shared.clone(), feed, queue, note);
    spawn_local(async move {
        // The daemon waits for as long as this lives.
        let mut stop = stop;
        feeder.serve(requests, &mut stop).await;
        let _ = ended.await;
    });
    Ok(())
}

/// Tells the next daemon how many of the kernel's losses are accounted for. A reboot clears it with the maps.
struct Note {
    path: PathBuf,
    /// Names the ring buffer, and whether its events have gone to the files.
    label: String,
}

impl Note {
    /// `None` unless the last daemon was reading the same ring buffer, to the same end.
    fn read(&self) -> Option<u64> {
        std::fs::read_to_string(&self.path).ok()?.strip_prefix(&self.label)?.trim().parse().ok()
    }

    fn write(&self, lost: u64) {
        if let Err(error) = std::fs::write(&self.path, format!("{} {lost}", self.label)) {
            tracing::warn!("cannot write {}: {error}", self.path.display());
        }
    }
}

struct Feeder {
    shared: Shared,
    feed: BlockFeed,
    queue: SyncSender<Input>,
    note: Note,
    kernel_lost: u64,
    /// Until when every event has been passed on.
    complete: Option<Time>,
    /// Set while a census is due: what it will say was lost.
    missed: Option<Option<u64>>,
}

impl Feeder {
    fn new(shared: Shared, feed: BlockFeed, queue: SyncSender<Input>, note: Note) -> Self {
        let earlier = note.read();
        let (kernel_lost, missed) = (earlier.unwrap_or(0), Some(earlier.map(|_| 0)));
        shared.update_table(|table| table.watch_turnover(true));
        Self { shared, feed, queue, note, kernel_lost, complete: None, missed }
    }

    async fn serve(mut self, mut flushes: mpsc::Receiver<oneshot::Sender<()>>, stop: &mut Stop) {
        self.note.write(self.kernel_lost);
        let mut waiter = None::<oneshot::Sender<()>>;
        loop {
            self.collect();
            if let Some(waiter) = waiter.take() {
                let _ = self.queue.try_send(Input::Flush(Box::new(|| _ = waiter.send(()))));
            }
            tokio::select! {
                () = tokio::time::sleep(TICK) => {}
                Some(next) = flushes.recv() => waiter = Some(next),
                _ = stop.changed() => break,
            }
        }
        self.collect();
        self.shared.update_table(|table| table.watch_turnover(false));
    }

    fn collect(&mut self) {
        let now = Time::now();
        let mut events = self.feed.drain();
        // The ring buffer has lost nothing if it was empty.
        if !events.is_empty()
            && let Err(error) = self.count_kernel_losses()
        {
            tracing::error!("cannot read how many reports of blocks are lost: {error:#}");
        }
        if self.shared.with_table(Table::has_turnover) {
            let turns = self.shared.update_table(Table::take_turnover).into_iter();
            events.extend(turns.map(|(at, (begins, it))| Event::new(begins, Time::ago(at.elapsed()), it)));
        }
        self.pass_on(&events);
        if self.missed.is_some()
            && let Err(error) = self.take_census()
        {
            tracing::error!("cannot bring the port log up to date: {error:#}");
        }
        if self.missed.is_none() {
            self.complete = Some(now);
        }
    }

    fn pass_on(&mut self, events: &[Event]) {
        for batch in events.chunks(BATCH_LEN) {
            if self.queue.try_send(Input::Events(batch.to_vec())).is_err() {
                self.shared.kept().portlog.counters.with(|totals| totals.lost.queue += batch.len() as u64);
                self.miss(batch.len() as u64, "it cannot keep up");
            }
        }
    }

    fn count_kernel_losses(&mut self) -> Result<()> {
        let total = self.shared.with_datapath(|datapath| datapath.block_events_lost())?;
        let lost = total.saturating_sub(std::mem::replace(&mut self.kernel_lost, total));
        if lost > 0 {
            self.shared.kept().portlog.counters.with(|totals| totals.lost.kernel += lost);
            self.miss(lost, "the kernel's ring buffer was full");
            self.note.write(self.kernel_lost);
        }
        Ok(())
    }

    fn miss(&mut self, count: u64, why: &str) {
        tracing::warn!("the port log has lost {count} records: {why}");
        self.missed = Some(self.missed.unwrap_or(Some(0)).map(|before| before + count));
    }

    fn take_census(&mut self) -> Result<()> {
        // A census is costly, and one that finds no room would be taken again at every tick.
        if self.queue.try_send(Input::Events(Vec::new())).is_err() {
            return Ok(());
        }
        let mut blocks = BTreeSet::from_iter(self.feed.held()?);
        // The kernel has gone on during the scan.
        let meanwhile = self.feed.drain();
        for event in &meanwhile {
            _ = if event.begins { blocks.insert(event.tenure) } else { blocks.remove(&event.tenure) };
        }
        self.pass_on(&meanwhile);
        let held =
            self.shared.with_table(|table| table.iter().filter_map(Tenure::of).chain(blocks).collect());
        let census = Census { time: Time::now(), held, after: self.complete, lost: self.missed.flatten() };
        if self.queue.try_send(Input::Census(census)).is_ok() {
            self.missed = None;
        }
        Ok(())
    }
}
