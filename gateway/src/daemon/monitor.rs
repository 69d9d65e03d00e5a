//! Passes requests and drops on to `portgate monitor`, and does nothing while none runs.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::sync::broadcast::{Receiver, Sender};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::shared::Shared;
use crate::admin::{DropEvent, Event, EventKind, Selection};
use crate::datapath::Drops;

/// They never hang up by themselves, so they get only a part of the control socket's places.
const MAX_WATCHERS: usize = 8;
/// A watcher that falls further behind is told how many it missed.
const EVENTS_KEPT: usize = 4096;
const EVENTS_PER_PAGE: usize = 256;
/// How often the kernel's ring is emptied, which bounds what a flood costs the daemon.
const INTERVAL: Duration = Duration::from_millis(50);
/// An empty page this often shows the watcher that the daemon lives.
const HEARTBEAT: Duration = Duration::from_secs(10);

pub struct Monitor {
    events: Sender<Rc<Event>>,
    following_drops: Cell<bool>,
}

impl Default for Monitor {
    fn default() -> Self {
        Self { events: Sender::new(EVENTS_KEPT), following_drops: Cell::new(false) }
    }
}

impl Monitor {
    fn is_watched(&self) -> bool {
        self.events.receiver_count() > 0
    }

    /// `event` is made only if someone watches.
    pub fn tell(&self, event: impl FnOnce() -> EventKind) {
        if self.is_watched() {
            let _ = self.events.send(Rc::new(Event::new(event(), SystemTime::now())));
        }
    }
}

/// One `portgate monitor`.
pub struct Watcher {
    events: Receiver<Rc<Event>>,
    selection: Selection,
}

impl Watcher {
    /// It gets all that happens from now on.
    pub fn new(shared: &Shared, selection: Selection) -> Result<Self> {
        let monitor = shared.monitor();
        ensure!(monitor.events.receiver_count() < MAX_WATCHERS, "{MAX_WATCHERS} monitors run already");
        if !monitor.following_drops.get() {
            spawn_local(DropFollower::start(shared)?.run());
            monitor.following_drops.set(true);
        }
        Ok(Self { events: monitor.events.subscribe(), selection })
    }

    /// The next events that it wants; none if there were none for a while.
    pub async fn next(&mut self) -> Vec<Rc<Event>> {
        let mut page = Vec::from_iter(timeout(HEARTBEAT, self.wanted()).await.ok());
        while page.len() < EVENTS_PER_PAGE {
            match self.events.try_recv() {
                Ok(event) => page.extend(self.selection.has_event(&event.kind).then_some(event)),
                Err(TryRecvError::Lagged(count)) => page.push(missed(count)),
                Err(TryRecvError::Empty | TryRecvError::Closed) => break,
            }
        }
        page
    }

    async fn wanted(&mut self) -> Rc<Event> {
        loop {
            match self.events.recv().await {
                Ok(event) if self.selection.has_event(&event.kind) => return event,
                Ok(_) => {}
                Err(RecvError::Lagged(count)) => return missed(count),
                Err(RecvError::Closed) => std::future::pending().await,
            }
        }
    }
}

fn missed(count: u64) -> Rc<Event> {
    Rc::new(Event::new(EventKind::Missed { count }, SystemTime::now()))
}

struct DropFollower {
    shared: Shared,
    drops: Drops,
    /// By reason, the value that the kernel's counter has when every drop has been told of.
    told: BTreeMap<String, u64>,
}

impl DropFollower {
    fn start(shared: &Shared) -> Result<Self> {
        let (drops, told) = (Drops::open(&shared.config().pin_dir)?, shared.report()?.drops);
        shared.with_datapath(|datapath| datapath.report_drops(true))?;
        Ok(Self { shared: shared.clone(), drops, told })
    }

    async fn run(mut self) {
        while self.shared.monitor().is_watched() {
            if let Err(error) = self.pass_on() {
                tracing::warn!("cannot follow the drops: {error:#}");
            }
            sleep(INTERVAL).await;
        }
        // Should this fail, the kernel soon stops by itself.
        let _ = self.shared.with_datapath(|datapath| datapath.report_drops(false));
        self.shared.monitor().following_drops.set(false);
    }

    /// The kernel reports a packet before it counts it. So what was counted and is not in the ring never
    /// will be: the ring was full, or the packet was a fragment that had been waiting.
    fn pass_on(&mut self) -> Result<()> {
        let (counted, network) = (self.shared.report()?.drops, self.shared.network().borrow().clone());
        let packets = self.shared.with_datapath(|datapath| {
            datapath.report_drops(true).map(|()| self.drops.take(datapath, &network))
        })?;
        for (reason, packet) in packets {
            self.tell(DropEvent { reason: reason.to_owned(), count: 1, packet: Some(packet) });
        }
        for (reason, total) in counted {
            let count = total.saturating_sub(self.told.get(&reason).copied().unwrap_or(0));
            if count > 0 {
                self.tell(DropEvent { reason, count, packet: None });
            }
        }
        Ok(())
    }

    fn tell(&mut self, event: DropEvent) {
        *self.told.entry(event.reason.clone()).or_default() += event.count;
        self.shared.monitor().tell(|| EventKind::Drop(event));
    }
}
