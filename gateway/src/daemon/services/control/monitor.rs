//! Passes requests and drops on to `portgate monitor`, and does nothing while none runs.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use crate::admin::{DropEvent, Event, EventKind, Selection};
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::telemetry::Telemetry;
use crate::datapath::Drops;

/// Watchers never hang up by themselves, so they get only a part of the control socket's places.
const MAX_WATCHERS: usize = 8;
const EVENTS_PER_PAGE: usize = 256;
/// How often the kernel's ring is emptied, which bounds what a flood costs the daemon.
const INTERVAL: Duration = Duration::from_millis(50);
/// An empty page this often shows the watcher that the daemon lives.
const HEARTBEAT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Monitor {
    inputs: Inputs,
    datapath: DatapathHandle,
    telemetry: Telemetry,
    following_drops: Rc<Cell<bool>>,
}

impl Monitor {
    pub fn new(inputs: Inputs, datapath: DatapathHandle, telemetry: Telemetry) -> Self {
        Self { inputs, datapath, telemetry, following_drops: Rc::default() }
    }

    /// The new watcher gets all that happens from now on.
    pub fn watch(&self, selection: Selection) -> Result<Watcher> {
        ensure!(self.telemetry.watchers() < MAX_WATCHERS, "{MAX_WATCHERS} monitors run already");
        if !self.following_drops.get() {
            spawn_local(DropFollower::start(self)?.run());
            self.following_drops.set(true);
        }
        Ok(Watcher { events: self.telemetry.watch(), selection })
    }
}

/// One `portgate monitor`.
pub struct Watcher {
    events: Receiver<Rc<Event>>,
    selection: Selection,
}

impl Watcher {
    /// The next events that the selection has; none if there were none for a while.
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
    monitor: Monitor,
    drops: Drops,
    /// By reason, the value that the kernel's counter has when every drop has been told of.
    told: BTreeMap<String, u64>,
}

impl DropFollower {
    fn start(monitor: &Monitor) -> Result<Self> {
        let (drops, told) =
            (Drops::open(&monitor.inputs.config().pin_dir)?, monitor.datapath.report()?.drops);
        monitor.datapath.with(|datapath| datapath.report_drops(true))?;
        Ok(Self { monitor: monitor.clone(), drops, told })
    }

    async fn run(mut self) {
        while self.monitor.telemetry.watchers() > 0 {
            if let Err(error) = self.pass_on() {
                tracing::warn!("cannot follow the drops: {error:#}");
            }
            sleep(INTERVAL).await;
        }
        // Should this fail, the kernel soon stops by itself.
        let _ = self.monitor.datapath.with(|datapath| datapath.report_drops(false));
        self.monitor.following_drops.set(false);
    }

    /// The kernel reports a packet before it counts it. So what was counted and is not in the ring never
    /// will be: the ring was full, or the packet was a fragment that had been waiting.
    fn pass_on(&mut self) -> Result<()> {
        let (counted, network) = (self.monitor.datapath.report()?.drops, self.monitor.inputs.network());
        let packets = self
            .monitor
            .datapath
            .with(|datapath| datapath.report_drops(true).map(|()| self.drops.take(datapath, &network)))?;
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
        self.monitor.telemetry.tell(|| EventKind::Drop(event));
    }
}
