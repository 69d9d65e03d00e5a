//! The handle on the data path.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::datapath::{Datapath, Report};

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

    /// Removes expired entries from the kernel's maps, for as long as it is polled.
    pub async fn sweep(self) {
        loop {
            tokio::time::sleep(self.with(|datapath| datapath.sweep(Instant::now()))).await;
        }
    }
}
