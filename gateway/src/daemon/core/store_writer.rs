//! Commits the table's writes to the store, and runs the table's timers, also while the disk is busy.

use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::sync::{mpsc, oneshot, watch};

use super::table::TableHandle;
use crate::store::{Clock, Store};
use crate::table::{Table, Write};

/// How often an idle store writer looks at the clocks, and a failed disk is tried again.
const TICK: Duration = Duration::from_secs(1);
/// How often the time is stored. If the host boots without the date after a power cut, leases gain at most this.
const HEARTBEAT: Duration = Duration::from_mins(10);
/// An attempt to catch up reads the whole store, so the pause after it is at least this many times as long.
const PAUSE_PER_ATTEMPT: u32 = 10;

/// Why the store takes no writes; `None` while it does.
pub type StoreError = Option<String>;

/// Runs until `stop` has come and the last write is on disk.
pub async fn run(
    table: TableHandle,
    store: Store,
    clock: Clock,
    error: watch::Sender<StoreError>,
    stop: oneshot::Receiver<()>,
) -> anyhow::Result<()> {
    let retry = (!store.is_writable()).then_some(clock.now);
    let disk = DiskThread::spawn(store)?;
    let mut writer = StoreWriter { table, error, disk, written: clock, retry, complained: false };
    writer.serve(stop).await?;
    // Closing marks the file as whole, which spares the next start a repair.
    drop(writer.disk.jobs);
    writer.disk.results.recv().await;
    Ok(())
}

struct StoreWriter {
    table: TableHandle,
    error: watch::Sender<StoreError>,
    disk: DiskThread,
    /// The time that the store was last given.
    written: Clock,
    /// Set while the store lags behind the table: when to try to catch up.
    retry: Option<Instant>,
    /// A nearly full disk fails on and off, and is logged once.
    complained: bool,
}

impl StoreWriter {
    async fn serve(&mut self, mut stop: oneshot::Receiver<()>) -> anyhow::Result<()> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut stopping = false;
        loop {
            if self.retry.is_some_and(|at| at <= Instant::now()) {
                self.catch_up().await?;
            }
            // One batch a turn, so that a stream of requests cannot put off the stop.
            if let Some(writes) = self.table.take_writes() {
                let durable = self.retry.is_none() && self.commit(writes).await?;
                self.table.update(|table| table.stored(durable));
                if durable && std::mem::take(&mut self.complained) {
                    tracing::info!("the store can be written again");
                }
            }
            if stopping {
                return if self.retry.is_some() { self.catch_up().await } else { self.note_time().await };
            }
            tokio::select! {
                () = self.table.drive_when_due() => {}
                _ = &mut stop => stopping = true,
                _ = tick.tick() => if self.is_time_stale()? { self.note_time().await? },
            }
        }
    }

    fn is_time_stale(&self) -> anyhow::Result<bool> {
        let clock = self.written.again()?;
        let has_leases = self.table.read(Table::next_deadline).is_some();
        let stale =
            clock.was_set_since(&self.written) || has_leases && clock.now >= self.written.now + HEARTBEAT;
        Ok(stale && self.retry.is_none())
    }

    async fn note_time(&mut self) -> anyhow::Result<()> {
        self.commit(Vec::new()).await.map(drop)
    }

    async fn commit(&mut self, writes: Vec<Write>) -> anyhow::Result<bool> {
        self.write(Store::commit, writes).await
    }

    async fn catch_up(&mut self) -> anyhow::Result<()> {
        self.write(Store::rewrite, self.table.read(Table::snapshot)).await.map(drop)
    }

    /// Returns whether the writes are on disk. The table's timers run meanwhile.
    async fn write(&mut self, method: Method, writes: Vec<Write>) -> anyhow::Result<bool> {
        self.written = self.written.again()?;
        let mut done = pin!(self.disk.run(Job { method, writes, clock: self.written }));
        let result = loop {
            tokio::select! {
                result = &mut done => break result.context("its thread has ended")?,
                () = self.table.drive_when_due() => {}
            }
        };
        let error = result.err().map(|error| format!("{error:#}"));
        if let Some(error) = &error
            && !std::mem::replace(&mut self.complained, true)
        {
            tracing::error!("cannot write the store; refusing changes: {error}");
        }
        let pause = TICK.max(self.written.now.elapsed() * PAUSE_PER_ATTEMPT);
        self.retry = error.is_some().then(|| Instant::now() + pause);
        self.error.send_replace(error);
        Ok(self.retry.is_none())
    }
}

type Method = fn(&mut Store, &[Write], &Clock) -> anyhow::Result<()>;

struct Job {
    method: Method,
    writes: Vec<Write>,
    clock: Clock,
}

/// The thread that waits for the disk. A pool's threads would each come to hold a heap the size of redb's cache.
struct DiskThread {
    jobs: mpsc::Sender<Job>,
    results: mpsc::Receiver<anyhow::Result<()>>,
}

impl DiskThread {
    fn spawn(mut store: Store) -> std::io::Result<Self> {
        let ((jobs, mut queue), (report, results)) = (mpsc::channel(1), mpsc::channel(1));
        std::thread::Builder::new().name("store".into()).spawn(move || {
            while let Some(Job { method, writes, clock }) = queue.blocking_recv() {
                let _ = report.blocking_send(method(&mut store, &writes, &clock));
            }
            drop(store);
        })?;
        Ok(Self { jobs, results })
    }

    async fn run(&mut self, job: Job) -> Option<anyhow::Result<()>> {
        self.jobs.send(job).await.ok()?;
        self.results.recv().await
    }
}
