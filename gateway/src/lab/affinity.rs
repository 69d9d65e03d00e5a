//! Which core a sender runs on. A veth receives on the core that sent, so the whole path runs there.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The cores that this process may use.
pub fn cores() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::this())?;
    Ok((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect())
}

/// Keeps this thread on one core while it lives. Start daemons before, or they inherit the core.
pub struct Pinned(CpuSet);

impl Pinned {
    pub fn to(core: usize) -> Result<Self> {
        let (before, mut only) = (sched_getaffinity(THIS_THREAD)?, CpuSet::new());
        only.set(core)?;
        sched_setaffinity(THIS_THREAD, &only).context("cannot pin the sender to one core")?;
        Ok(Self(before))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(THIS_THREAD, &self.0);
    }
}

/// Runs `work` on two cores at once, each with its number.
///
/// # Panics
/// If `work` does.
pub fn on_two_cores<T: Send>(work: impl Fn(usize) -> T + Sync) -> Result<[T; 2]> {
    let [first, second, ..] = cores()?[..] else { bail!("this needs two cores") };
    let [first, second] = thread::scope(|scope| {
        let work = &work;
        [(0, first), (1, second)]
            .map(|(number, core)| scope.spawn(move || Pinned::to(core).map(|_pinned| work(number))))
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    Ok([first?, second?])
}

/// Where two threads wait for each other, so that what they do next is a race.
pub struct StartingLine {
    barrier: Barrier,
    arrivals: AtomicU32,
}

impl Default for StartingLine {
    fn default() -> Self {
        Self { barrier: Barrier::new(2), arrivals: AtomicU32::new(0) }
    }
}

impl StartingLine {
    /// Has both go on at the same moment, unless one is held up. A barrier alone wakes one of them much later.
    pub fn meet(&self) {
        self.barrier.wait();
        let deadline = Instant::now() + Duration::from_micros(300);
        let both = (self.arrivals.fetch_add(1, Ordering::Relaxed) | 1) + 1;
        while self.arrivals.load(Ordering::Relaxed) < both && Instant::now() < deadline {}
    }
}
