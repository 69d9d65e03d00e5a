//! The handles on the mapping table. They carry its effects to the kernel, and to whoever waits for them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use tokio::sync::{Notify, broadcast, oneshot};

use super::datapath::DatapathHandle;
use super::timer::sleep_until;
use crate::net::UplinkId;
use crate::table::{Change, Command, Errand, Kernel, Outcome, Refusal, Report, Table, Ticket, View, Write};

/// A listener that falls further behind than this is told that it lagged.
const CHANGES_KEPT: usize = 4096;

/// Reads and changes the table.
#[derive(Clone)]
pub struct TableHandle(Rc<State>);

/// Only reads the table.
#[derive(Clone)]
pub struct TableReader(TableHandle);

struct State {
    table: RefCell<Table>,
    datapath: DatapathHandle,
    waiting: RefCell<HashMap<Ticket, oneshot::Sender<Outcome>>>,
    changes: broadcast::Sender<Change>,
    errands: Notify,
    driven: Notify,
}

impl TableReader {
    pub fn read<R>(&self, read: impl FnOnce(&Table) -> R) -> R {
        self.0.read(read)
    }
}

impl TableHandle {
    pub fn new(table: Table, datapath: DatapathHandle) -> Self {
        Self(Rc::new(State {
            table: RefCell::new(table),
            datapath,
            waiting: RefCell::default(),
            changes: broadcast::Sender::new(CHANGES_KEPT),
            errands: Notify::new(),
            driven: Notify::new(),
        }))
    }

    pub fn reader(&self) -> TableReader {
        TableReader(self.clone())
    }

    pub fn read<R>(&self, read: impl FnOnce(&Table) -> R) -> R {
        read(&self.0.table.borrow())
    }

    /// Gives the table input, lets it act, and passes on what came of that.
    pub fn update<R>(&self, update: impl FnOnce(&mut Table) -> R) -> R {
        let mut table = self.0.table.borrow_mut();
        let result = update(&mut table);
        self.0.datapath.with(|datapath| {
            table.drive(datapath, Instant::now());
            datapath.finish_cuts();
        });
        // Sending fails only when nobody listens any more.
        while let Some((ticket, outcome)) = table.poll_outcome() {
            if let Some(client) = self.0.waiting.borrow_mut().remove(&ticket) {
                let _ = client.send(outcome);
            }
        }
        let publics = table.view().uplinks().map(|uplink| table.view().on(uplink).public_address());
        if let Err(error) = self.0.datapath.with(|datapath| datapath.set_public_addresses(publics)) {
            tracing::warn!("hairpins do not follow the public address: {error:#}");
        }
        let views = table.view().uplinks().map(|uplink| table.view().on(uplink));
        let outers = views.filter_map(|view| view.external_address().zip(view.outer_address())).collect();
        if let Err(error) = self.0.datapath.with(|datapath| datapath.set_outer_addresses(outers)) {
            tracing::warn!("hairpins do not follow the outer address: {error}");
        }
        while let Some(change) = table.poll_change() {
            let _ = self.0.changes.send(change);
        }
        if table.has_errands() {
            self.0.errands.notify_one();
        }
        self.0.driven.notify_one();
        result
    }

    /// Hands `relay` the errands for the NAT beyond `uplink`, and lets the table act on the reports that it returns.
    pub fn exchange<R>(
        &self,
        uplink: UplinkId,
        relay: impl FnOnce(View, Vec<Errand>, Instant) -> (R, Vec<Report>),
    ) -> R {
        let now = Instant::now();
        self.update(|table| table.exchange(uplink, now, |view, errands| relay(view, errands, now)))
    }

    /// The same for the next IPv6 firewall.
    pub fn exchange_pinholes<R>(
        &self,
        relay: impl FnOnce(View, Vec<Errand>, Instant) -> (R, Vec<Report>),
    ) -> R {
        let now = Instant::now();
        self.update(|table| table.exchange_pinholes(now, |view, errands| relay(view, errands, now)))
    }

    /// The command is under way at once, and runs to its end even if the future is dropped.
    pub fn submit(&self, command: Command) -> impl Future<Output = Outcome> + use<> {
        let (sender, outcome) = oneshot::channel();
        self.update(|table| self.0.waiting.borrow_mut().insert(table.submit(command), sender));
        async { outcome.await.unwrap_or(Err(Refusal::Busy)) }
    }

    pub fn changes(&self) -> broadcast::Receiver<Change> {
        self.0.changes.subscribe()
    }

    /// The address that the client has or would get, if subscribers differ in theirs.
    pub fn pool_address(&self, client: IpAddr) -> Option<IpAddr> {
        let uplink =
            self.read(|table| table.view().has_several_addresses().then(|| table.view().uplink()))?;
        self.0.datapath.with(|datapath| Kernel::address_for(datapath, uplink, client.into(), None)).ok()?
    }

    /// Returns when the table may have an errand for upstream. Only one task can wait here: the relay.
    pub async fn errands(&self) {
        self.0.errands.notified().await;
    }

    pub(super) fn take_writes(&self) -> Option<Vec<Write>> {
        self.0.table.borrow_mut().take_writes()
    }

    /// Drives the table at its next deadline, or returns sooner if another task has driven it. Either way
    /// the table may then have writes, or a new deadline. Only one task can wait here: the store writer.
    pub(super) async fn drive_when_due(&self) {
        tokio::select! {
            () = sleep_until(self.read(Table::next_deadline)) => self.update(|_| {}),
            () = self.0.driven.notified() => {}
        }
    }
}
