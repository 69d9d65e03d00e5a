//! Spreads the building of a lab over threads.

use std::num::NonZero;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use anyhow::Result;

#[derive(Clone, Copy)]
pub struct Workers(usize);

impl Workers {
    /// Takes the items in their order, so that interfaces get the same indexes each time.
    pub const ONE: Self = Self(1);

    /// For work that is mostly waiting: for commands, and for the kernel's grace periods.
    pub fn many() -> Self {
        Self::per_cpu(6)
    }

    /// For starting daemons, which keeps the CPUs busy. More at once would only push each other out of the caches.
    pub fn few() -> Self {
        Self::per_cpu(2)
    }

    fn per_cpu(threads: usize) -> Self {
        Self(threads * thread::available_parallelism().map_or(1, NonZero::get))
    }

    /// The results are in the order of the items. After a failure, no further item is begun.
    pub fn map<'a, I: Sync, T: Send>(
        self,
        items: &'a [I],
        work: impl Fn(&'a I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        if self.0 == 1 || items.len() < 2 {
            return items.iter().map(work).collect();
        }
        let next = AtomicUsize::new(0);
        let take = || {
            let at = next.fetch_add(1, Relaxed);
            Some((at, work(items.get(at)?).inspect_err(|_| next.store(items.len(), Relaxed))))
        };
        let mut results = thread::scope(|scope| {
            let spawn = |_| scope.spawn(|| Vec::from_iter(std::iter::from_fn(take)));
            let threads = Vec::from_iter((0..self.0.min(items.len())).map(spawn));
            Vec::from_iter(
                threads.into_iter().flat_map(|it| it.join().unwrap_or_else(|panic| resume_unwind(panic))),
            )
        });
        results.sort_by_key(|(at, _)| *at);
        results.into_iter().map(|(_, result)| result).collect()
    }

    pub fn each<'a, I: Sync>(self, items: &'a [I], work: impl Fn(&'a I) -> Result<()> + Sync) -> Result<()> {
        self.map(items, work).map(drop)
    }
}
