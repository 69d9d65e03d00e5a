//! Feeds the port log with the kernel's blocks and the table's mappings.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use crate::config::Config;
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::portlog::{Flush, PortLogHandle};
use crate::daemon::core::service::{Service, Stop};
use crate::daemon::core::table::TableHandle;
use crate::datapath::BlockFeed;
use crate::host::Network;
use crate::portlog::{Census, Event, Input, Recorder, Settings, Tenure, Time};
use crate::table::{PortEvent, Table};

/// At this pace the ring buffer can take 180,000 events a second, and the disk gets ten writes.
const TICK: Duration = Duration::from_millis(100);
/// The recorder may fall behind by 25 s, or by a million events.
const MAX_BATCHES: usize = 256;
const BATCH_LEN: usize = 4096;

/// After a reload, the new recorder waits here for the old one to finish.
static ONE_RECORDER: Mutex<()> = Mutex::new(());

#[derive(Clone)]
pub struct PortLog {
    pub inputs: Inputs,
    pub table: TableHandle,
    pub datapath: DatapathHandle,
    pub log: PortLogHandle,
}

impl Service for PortLog {
    fn start(&self, stop: Stop) -> Result<()> {
        let (config, counters) = (self.inputs.config(), self.log.counters().clone());
        let settings = Settings::of(&config);
        let note = config.run_dir.join("block-events");
        // Without the note, the next recorder knows that it has missed events.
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
        let requests = self.log.take_over_flushes();
        let feeder = Feeder::new(self.clone(), feed, queue, note);
        spawn_local(async move {
            // The daemon waits until `stop` is dropped, which is after the recorder has ended.
            let mut stop = stop;
            feeder.serve(requests, &mut stop).await;
            let _ = ended.await;
        });
        Ok(())
    }

    fn must_restart(&self, old: &Config, new: &Config) -> bool {
        Settings::of(old) != Settings::of(new)
    }

    fn check(&self, _: &Config, _: &Config, _: &Network) -> Result<()> {
        Ok(())
    }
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
    service: PortLog,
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
    fn new(service: PortLog, feed: BlockFeed, queue: SyncSender<Input>, note: Note) -> Self {
        let earlier = note.read();
        let (kernel_lost, missed) = (earlier.unwrap_or(0), Some(earlier.map(|_| 0)));
        service.table.update(|table| table.keep_history(true));
        Self { service, feed, queue, note, kernel_lost, complete: None, missed }
    }

    async fn serve(mut self, mut flushes: mpsc::Receiver<Flush>, stop: &mut Stop) {
        self.note.write(self.kernel_lost);
        let mut waiter = None::<Flush>;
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
        self.service.table.update(|table| table.keep_history(false));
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
        if self.service.table.read(Table::has_history) {
            let history = self.service.table.update(Table::take_history).into_iter();
            events.extend(history.map(|PortEvent { at, begins, ports }| {
                Event::new(begins, Time::ago(at.elapsed()), ports.into())
            }));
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
                self.service.log.counters().with(|totals| totals.lost.queue += batch.len() as u64);
                self.miss(batch.len() as u64, "it cannot keep up");
            }
        }
    }

    fn count_kernel_losses(&mut self) -> Result<()> {
        let total = self.service.datapath.with(|datapath| datapath.block_events_lost())?;
        let lost = total.saturating_sub(std::mem::replace(&mut self.kernel_lost, total));
        if lost > 0 {
            self.service.log.counters().with(|totals| totals.lost.kernel += lost);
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
            self.service.table.read(|table| table.iter().filter_map(Tenure::of).chain(blocks).collect());
        let census = Census { time: Time::now(), held, after: self.complete, lost: self.missed.flatten() };
        if self.queue.try_send(Input::Census(census)).is_ok() {
            self.missed = None;
        }
        Ok(())
    }
}
