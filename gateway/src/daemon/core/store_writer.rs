//! Commits the table's writes to the store, and runs the table's timers, also while the disk is busy.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::sync::{mpsc, oneshot, watch};

use super::table::TableHandle;
use crate::store::{Clock, RewriteNeeded, Store};
use crate::table::{Table, Write};

/// How often an idle store writer looks at the clocks and the files, and a failed disk is tried again.
const TICK: Duration = Duration::from_secs(1);
/// The least time between two writes of the time alone.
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
    let mut writer =
        StoreWriter { table, error, disk, started: clock.now, written: clock, retry, complained: false };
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
    started: Instant,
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
                let durable = self.retry.is_none() && self.write(Work::Commit(writes.into())).await?;
                self.table.update(|table| table.stored(durable));
                if durable && std::mem::take(&mut self.complained) {
                    tracing::info!("the store can be written again");
                }
            }
            if stopping {
                return self.catch_up().await;
            }
            tokio::select! {
                // Waiting for the disk may have used up the table's signal of these writes.
                () = std::future::ready(()), if self.table.read(Table::has_writes) => {}
                () = self.table.drive_when_due() => {}
                _ = &mut stop => stopping = true,
                _ = tick.tick() => if self.retry.is_none() { self.tend().await? },
            }
        }
    }

    /// Keeps the stored time fresh, and notices files that have gone while no request comes.
    async fn tend(&mut self) -> anyhow::Result<()> {
        let clock = self.written.again()?;
        let heartbeat =
            self.table.read(Table::next_deadline).map(|it| heartbeat(self.started, self.written.now, it));
        if clock.was_set_since(&self.written) {
            self.catch_up().await
        } else if heartbeat.is_some_and(|at| at <= clock.now) {
            self.write(Work::NoteTime).await.map(drop)
        } else {
            self.write(Work::Commit(Arc::default())).await.map(drop)
        }
    }

    async fn catch_up(&mut self) -> anyhow::Result<()> {
        self.write(self.rewrite()).await.map(drop)
    }

    fn rewrite(&self) -> Work {
        Work::Rewrite(self.table.read(Table::snapshot).into())
    }

    /// Returns whether the work is on disk.
    async fn write(&mut self, work: Work) -> anyhow::Result<bool> {
        let began = Instant::now();
        let mut result = self.attempt(work.clone()).await?;
        if let Some(need) = result.as_ref().err().and_then(|error| error.downcast_ref::<RewriteNeeded>()) {
            if let RewriteNeeded::Disturbed(_) = need {
                tracing::warn!("writing the store again: {need}");
            }
            result = self.attempt(self.rewrite()).await?;
            // The table lists a request's change only once that is on disk, so the rewrite has left it out.
            if result.is_ok() && matches!(work, Work::Commit(_)) {
                result = self.attempt(work).await?;
            }
        }
        let error = result.err().map(|error| format!("{error:#}"));
        if let Some(error) = &error
            && !std::mem::replace(&mut self.complained, true)
        {
            tracing::error!("cannot write the store; refusing changes: {error}");
        }
        let pause = TICK.max(began.elapsed() * PAUSE_PER_ATTEMPT);
        self.retry = error.is_some().then(|| Instant::now() + pause);
        self.error.send_if_modified(|old| std::mem::replace(old, error) != *old);
        Ok(self.retry.is_none())
    }

    /// The inner result is the disk's. The table's timers run meanwhile.
    async fn attempt(&mut self, work: Work) -> anyhow::Result<anyhow::Result<()>> {
        let clock = self.written.again()?;
        let mut done = pin!(self.disk.run(Job { work, clock }));
        let result = loop {
            tokio::select! {
                result = &mut done => break result.context("its thread has ended")?,
                () = self.table.drive_when_due() => {}
            }
        };
        if let Ok(true) = result {
            self.written = clock;
        }
        Ok(result.map(drop))
    }
}

/// When to store the time again, for a host that boots without the date after a power cut.
///
/// Clients renew by five eighths of a lifetime (RFC 6887 §11.2.1), and that stores the time, so waiting for two thirds
/// spares the disk. The wait is no longer than the daemon has run, so that leases end however often the power is cut.
fn heartbeat(started: Instant, written: Instant, deadline: Instant) -> Instant {
    let until_renewed = deadline.saturating_duration_since(written) / 3 * 2;
    written + until_renewed.min(written.saturating_duration_since(started)).max(HEARTBEAT)
}

#[derive(Clone)]
enum Work {
    Commit(Arc<Vec<Write>>),
    Rewrite(Arc<Vec<Write>>),
    NoteTime,
}

struct Job {
    work: Work,
    clock: Clock,
}

impl Job {
    /// Returns whether anything was written, and so the time too.
    fn run(self, store: &mut Store) -> anyhow::Result<bool> {
        match self.work {
            Work::Commit(writes) => store.commit(&writes, &self.clock),
            Work::Rewrite(all) => store.rewrite(&all, &self.clock).map(|()| true),
            Work::NoteTime => store.note_time(&self.clock).map(|()| true),
        }
    }
}

/// The thread that waits for the disk. A pool's threads would each come to hold a heap the size of redb's cache.
struct DiskThread {
    jobs: mpsc::Sender<Job>,
    results: mpsc::Receiver<anyhow::Result<bool>>,
}

impl DiskThread {
    fn spawn(mut store: Store) -> std::io::Result<Self> {
        let ((jobs, mut queue), (report, results)) = (mpsc::channel(1), mpsc::channel(1));
        std::thread::Builder::new().name("store".into()).spawn(move || {
            while let Some(job) = queue.blocking_recv() {
                let _ = report.blocking_send(Job::run(job, &mut store));
            }
            drop(store);
        })?;
        Ok(Self { jobs, results })
    }

    async fn run(&mut self, job: Job) -> Option<anyhow::Result<bool>> {
        self.jobs.send(job).await.ok()?;
        self.results.recv().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_is_stored_only_when_no_renewal_has_stored_it() {
        let started = Instant::now();
        let at = |minutes| started + Duration::from_mins(minutes);
        for (case, written, deadline, due) in [
            ("just started", 0, 10_000, 10),
            ("half of a run counts", 80, 10_000, 160),
            ("a lease of two hours is renewed first", 600, 720, 680),
            ("a short lease", 600, 602, 610),
        ] {
            assert_eq!(heartbeat(started, at(written), at(deadline)), at(due), "{case}");
        }
    }
}
