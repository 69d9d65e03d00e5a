//! The handle on the data path.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::datapath::{Datapath, Report};
use crate::host::Ruleset;

#[derive(Clone)]
pub struct DatapathHandle(Rc<RefCell<Datapath>>);

impl DatapathHandle {
    pub fn new(datapath: Datapath) -> Self {
        Self(Rc::new(RefCell::new(datapath)))
    }

    pub fn with<R>(&self, work: impl FnOnce(&mut Datapath) -> R) -> R {
        work(&mut self.0.borrow_mut())
    }

    pub fn report(&self) -> anyhow::Result<Report> {
        self.0.borrow().report()
    }

    /// Tells the programs that the daemon is there, for as long as it is polled.
    pub async fn attend(self) {
        loop {
            self.with(Datapath::attend);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Has the flows of the fast path pass each new nftables ruleset, for as long as it is polled.
    pub async fn follow_ruleset(self) {
        /// Each recheck costs every flow a packet on the slow path, and a block list may change many times a second.
        const REST: Duration = Duration::from_millis(500);
        // A kernel without netfilter has no rules to follow.
        let Ok(mut ruleset) = Ruleset::watch() else { return };
        loop {
            let followed = ruleset.generation().map(|it| self.with(|datapath| datapath.follow_ruleset(it)));
            if let Some(Err(error)) = followed {
                tracing::warn!("flows on the fast path go on past the new nftables rules: {error:#}");
            }
            tokio::time::sleep(REST).await;
            if let Err(error) = ruleset.changed().await {
                return tracing::error!("cannot follow the nftables ruleset any more: {error}");
            }
        }
    }

    /// Removes expired entries from the kernel's maps, for as long as it is polled.
    pub async fn sweep(self) {
        loop {
            tokio::time::sleep(self.with(|datapath| datapath.sweep(Instant::now()))).await;
        }
    }
}
