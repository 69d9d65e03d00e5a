//! The subscriptions to events, the task of each, and the count of the changes that they are told of.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use tokio::sync::broadcast::error::TryRecvError;
use tokio::sync::{broadcast, watch};
use tokio::task::AbortHandle;

use crate::table::Change;
use crate::upnp::{Sid, Subscriptions, UpdateId};

pub struct Subscribers {
    pub subscriptions: RefCell<Subscriptions>,
    pub tasks: RefCell<HashMap<Sid, AbortHandle>>,
    update_id: Cell<UpdateId>,
    /// The table's changes that `update_id` does not count yet.
    uncounted: RefCell<broadcast::Receiver<Change>>,
    /// Marked whenever an evented variable may have changed.
    pub news: watch::Sender<()>,
}

impl Subscribers {
    pub fn new(changes: broadcast::Receiver<Change>) -> Self {
        Self {
            subscriptions: RefCell::default(),
            tasks: RefCell::default(),
            update_id: Cell::default(),
            uncounted: RefCell::new(changes),
            news: watch::Sender::new(()),
        }
    }

    /// Catches up with the table first, so that no event shows a change without counting it.
    pub fn update_id(&self) -> UpdateId {
        let (mut id, mut changes) = (self.update_id.get(), Vec::new());
        loop {
            match self.uncounted.borrow_mut().try_recv() {
                Ok(change) => changes.push(change),
                Err(TryRecvError::Lagged(missed)) => id.skip(missed),
                Err(TryRecvError::Empty | TryRecvError::Closed) => break,
            }
        }
        id.count(&changes);
        self.update_id.set(id);
        id
    }
}
