//! The table's timers and its commits, and the sweep of the kernel's maps.

use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::sync::mpsc;

use super::shared::Shared;
use super::sleep_until;
use crate::store::{Clock, Store};
use crate::table::{Table, Write};

/// How often an idle keeper looks at the clocks, and a failed disk is tried again.
const TICK: Duration = Duration::from_secs(1);
/// The most running time that leases are spared by a power cut, if the box then boots without the date.
const HEARTBEAT: Duration = Duration::from_mins(10);
/// An attempt reads the whole store, so the pause after it is this many times as long, at least.
const PAUSE_PER_ATTEMPT: u32 = 10;

/// Runs until the daemon stops and the last write is on disk.
pub async fn keep(shared: Shared, store: Store, clock: Clock) -> anyhow::Result<()> {
    let retry = (!store.is_writable()).then_some(clock.now);
    let writer = Writer::spawn(store)?;
    let mut keeper = Keeper { shared, writer, written: clock, retry, complained: false };
    keeper.serve().await?;
    // Closing marks the file as whole, which spares the next start a repair.
    drop(keeper.writer.jobs);
    keeper.writer.results.recv().await;
    Ok(())
}

struct Keeper {
    shared: Shared,
    writer: Writer,
    /// The time that the store was last given.
    written: Clock,
    /// Set while the store lags behind the table: when to try to catch up.
    retry: Option<Instant>,
    /// A nearly full disk fails on and off, and is logged once.
    complained: bool,
}

impl Keeper {
    async fn serve(&mut self) -> anyhow::Result<()> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut stopping = false;
        loop {
            if self.retry.is_some_and(|at| at <= Instant::now()) {
                self.catch_up().await?;
            }
            // One batch a turn, so that a stream of requests cannot put off the stop.
            if let Some(writes) = self.shared.take_writes() {
                let durable = self.retry.is_none() && self.commit(writes).await?;
                self.shared.update_table(|table| table.stored(durable));
                if durable && std::mem::take(&mut self.complained) {
                    tracing::info!("the store can be written again");
                }
            }
            if stopping {
                return if self.retry.is_some() { self.catch_up().await } else { self.note_time().await };
            }
            tokio::select! {
                () = attend(&self.shared) => {}
                () = self.shared.stopping() => stopping = true,
                _ = tick.tick() => if self.is_time_stale()? { self.note_time().await? },
            }
        }
    }

    fn is_time_stale(&self) -> anyhow::Result<bool> {
        let clock = self.written.again()?;
        let has_leases = self.shared.with_table(Table::next_deadline).is_some();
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
        self.write(Store::rewrite, self.shared.with_table(Table::snapshot)).await.map(drop)
    }

    /// Returns whether the writes are on disk. The table's timers run meanwhile.
    async fn write(&mut self, method: Method, writes: Vec<Write>) -> anyhow::Result<bool> {
        self.written = self.written.again()?;
        let mut done = pin!(self.writer.run(Job { method, writes, clock: self.written }));
        let result = loop {
            tokio::select! {
                result = &mut done => break result.context("its thread has ended")?,
                () = attend(&self.shared) => {}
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
        self.shared.set_store_error(error);
        Ok(self.retry.is_none())
    }
}

/// Returns when the table has been driven, by its next deadline or by anyone else.
async fn attend(shared: &Shared) {
    tokio::select! {
        () = sleep_until(shared.with_table(Table::next_deadline)) => shared.update_table(|_| {}),
        () = shared.driven() => {}
    }
}

type Method = fn(&mut Store, &[Write], &Clock) -> anyhow::Result<()>;

struct Job {
    method: Method,
    writes: Vec<Write>,
    clock: Clock,
}

/// The thread that waits for the disk. A pool's threads would each come to hold a heap the size of redb's cache.
struct Writer {
    jobs: mpsc::Sender<Job>,
    results: mpsc::Receiver<anyhow::Result<()>>,
}

impl Writer {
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

pub async fn sweep(shared: Shared) {
    loop {
        tokio::time::sleep(shared.with_datapath(|datapath| datapath.sweep(Instant::now()))).await;
    }
}
