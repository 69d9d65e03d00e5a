//! What the daemon's tasks share. They run on one thread, and never hold a borrow across an `await`.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use tokio::sync::{Notify, broadcast, oneshot, watch};

use super::monitor::Monitor;
use super::refusals::Refusals;
use super::{portlog, relay, upnp};
use crate::admin::{Decision, EventKind, Reloads, RequestEvent, Subject, UpstreamStatus};
use crate::config::Config;
use crate::datapath::{Datapath, Report};
use crate::host::Network;
use crate::net::Tunnel;
use crate::store::Identity;
use crate::table::{Change, Command, Kernel, Outcome, Refusal, Table, Ticket, Write};

/// A listener that falls further behind than this is told that it lagged.
const CHANGES_KEPT: usize = 4096;

#[derive(Clone)]
pub struct Shared(Rc<State>);

struct State {
    config: watch::Sender<Rc<Config>>,
    reloads: RefCell<Reloads>,
    kept: Kept,
    identity: Identity,
    table: RefCell<Table>,
    datapath: RefCell<Datapath>,
    waiting: RefCell<HashMap<Ticket, oneshot::Sender<Outcome>>>,
    refusals: RefCell<Refusals>,
    requests: RefCell<BTreeMap<&'static str, u64>>,
    monitor: Monitor,
    upstream: Cell<UpstreamStatus>,
    store_error: RefCell<Option<String>>,
    network: watch::Sender<Rc<Network>>,
    tunnel: watch::Sender<Option<Tunnel>>,
    changes: broadcast::Sender<Change>,
    stopping: watch::Sender<bool>,
    errands: Notify,
    driven: Notify,
    dhcp_changed: Notify,
}

/// What outlasts the restart of a service.
#[derive(Default)]
pub struct Kept {
    pub portlog: portlog::Kept,
    pub relay: relay::Kept,
    pub upnp: upnp::Kept,
}

impl Shared {
    pub fn new(
        config: Config,
        identity: Identity,
        table: Table,
        datapath: Datapath,
        network: Network,
    ) -> Self {
        Self(Rc::new(State {
            config: watch::Sender::new(Rc::new(config)),
            reloads: RefCell::default(),
            kept: Kept::default(),
            identity,
            table: RefCell::new(table),
            tunnel: watch::Sender::new(datapath.tunnel()),
            datapath: RefCell::new(datapath),
            waiting: RefCell::default(),
            refusals: RefCell::new(Refusals::new(Instant::now())),
            requests: RefCell::default(),
            monitor: Monitor::default(),
            upstream: Cell::default(),
            store_error: RefCell::default(),
            network: watch::Sender::new(Rc::new(network)),
            changes: broadcast::Sender::new(CHANGES_KEPT),
            stopping: watch::Sender::new(false),
            errands: Notify::new(),
            driven: Notify::new(),
            dhcp_changed: Notify::new(),
        }))
    }

    pub fn config(&self) -> Rc<Config> {
        self.0.config.borrow().clone()
    }

    pub fn configs(&self) -> watch::Receiver<Rc<Config>> {
        self.0.config.subscribe()
    }

    /// Comes after the data path has been given `config`.
    pub fn set_config(&self, config: Config) {
        self.0.tunnel.send_replace(self.0.datapath.borrow().tunnel());
        self.0.config.send_replace(Rc::new(config));
    }

    pub fn reloads(&self) -> Reloads {
        self.0.reloads.borrow().clone()
    }

    pub fn note_reload(&self, error: Option<String>) {
        self.0.reloads.replace_with(|before| Reloads { count: before.count + 1, error });
    }

    pub fn kept(&self) -> &Kept {
        &self.0.kept
    }

    pub fn identity(&self) -> Identity {
        self.0.identity
    }

    pub fn with_table<R>(&self, read: impl FnOnce(&Table) -> R) -> R {
        read(&self.0.table.borrow())
    }

    /// Gives the table input, lets it act, and passes on what came of that.
    pub fn update_table<R>(&self, update: impl FnOnce(&mut Table) -> R) -> R {
        let mut table = self.0.table.borrow_mut();
        let result = update(&mut table);
        table.drive(&mut *self.0.datapath.borrow_mut(), Instant::now());
        // Sending fails only when nobody listens any more.
        while let Some((ticket, outcome)) = table.poll_outcome() {
            if let Some(client) = self.0.waiting.borrow_mut().remove(&ticket) {
                let _ = client.send(outcome);
            }
        }
        while let Some(change) = table.poll_change() {
            if change == Change::PublicAddress
                && let Err(error) =
                    self.with_datapath(|datapath| datapath.set_public_address(table.public_address()))
            {
                tracing::warn!("hairpins do not follow the public address: {error:#}");
            }
            let _ = self.0.changes.send(change);
        }
        if table.has_errands() {
            self.0.errands.notify_one();
        }
        self.0.driven.notify_one();
        result
    }

    /// The command is under way at once, and runs to its end even if the future is dropped.
    pub fn submit(&self, command: Command) -> impl Future<Output = Outcome> + use<> {
        let (sender, outcome) = oneshot::channel();
        self.update_table(|table| self.0.waiting.borrow_mut().insert(table.submit(command), sender));
        async { outcome.await.unwrap_or(Err(Refusal::Busy)) }
    }

    pub fn take_writes(&self) -> Option<Vec<Write>> {
        self.0.table.borrow_mut().take_writes()
    }

    /// Why the store takes no writes, while it does not.
    pub fn store_error(&self) -> Option<String> {
        self.0.store_error.borrow().clone()
    }

    pub fn set_store_error(&self, error: Option<String>) {
        self.0.store_error.replace(error);
    }

    pub fn with_datapath<R>(&self, work: impl FnOnce(&mut Datapath) -> R) -> R {
        work(&mut self.0.datapath.borrow_mut())
    }

    /// The address that the client has or would get, if subscribers differ in theirs.
    pub fn pool_address(&self, client: IpAddr) -> Option<IpAddr> {
        self.with_table(Table::has_several_addresses).then_some(())?;
        Kernel::address_for(&*self.0.datapath.borrow(), client.into(), None).ok()?
    }

    pub fn report(&self) -> anyhow::Result<Report> {
        self.0.datapath.borrow().report()
    }

    /// Returns when the table may have an errand for upstream.
    pub async fn errands(&self) {
        self.0.errands.notified().await;
    }

    /// Returns when the table may have writes, or a new deadline.
    pub async fn driven(&self) {
        self.0.driven.notified().await;
    }

    /// Notified when a DHCP client has handed over other PCP servers.
    pub fn dhcp_changed(&self) -> &Notify {
        &self.0.dhcp_changed
    }

    pub fn network(&self) -> watch::Receiver<Rc<Network>> {
        self.0.network.subscribe()
    }

    pub fn absent_interfaces(&self) -> Vec<String> {
        let network = self.0.network.borrow();
        self.config().interfaces().filter(|name| network.link(name).is_none()).map(String::from).collect()
    }

    pub fn set_network(&self, network: Network) {
        self.0.network.send_replace(Rc::new(network));
    }

    /// A B4's tunnel; `None` on any other gateway, and until both ends are known.
    pub fn tunnel(&self) -> watch::Receiver<Option<Tunnel>> {
        self.0.tunnel.subscribe()
    }

    pub fn set_tunnel(&self, tunnel: Option<Tunnel>) -> std::io::Result<()> {
        self.with_datapath(|datapath| datapath.set_tunnel(tunnel))?;
        self.0.tunnel.send_replace(tunnel);
        Ok(())
    }

    pub fn changes(&self) -> broadcast::Receiver<Change> {
        self.0.changes.subscribe()
    }

    pub fn refused(&self, service: &'static str, peer: IpAddr, reason: &'static str) {
        self.decided(service, peer, Some(reason), Subject::default);
    }

    /// Counts a request, with its refusal if it met one. `subject` is called only while a monitor runs.
    pub fn decided(
        &self,
        service: &'static str,
        peer: IpAddr,
        refusal: Option<&'static str>,
        subject: impl FnOnce() -> Subject,
    ) {
        self.record(service, peer, refusal, 1, subject);
    }

    fn record(
        &self,
        service: &'static str,
        client: IpAddr,
        refusal: Option<&'static str>,
        count: u64,
        subject: impl FnOnce() -> Subject,
    ) {
        self.count_requests(service, count);
        if let Some(reason) = refusal {
            self.0.refusals.borrow_mut().record(service, client, reason, count, Instant::now());
        }
        self.0.monitor.tell(|| {
            let (service, reason, subject) = (service.to_owned(), refusal.map(String::from), subject());
            let outcome = match (refusal, subject.granted) {
                (Some(_), _) => Decision::Refused,
                (None, true) => Decision::Granted,
                (None, false) => Decision::Answered,
            };
            EventKind::Request(Box::new(RequestEvent { service, client, outcome, reason, count, subject }))
        });
    }

    pub fn count_requests(&self, service: &'static str, count: u64) {
        *self.0.requests.borrow_mut().entry(service).or_default() += count;
    }

    pub fn requests(&self) -> BTreeMap<String, u64> {
        self.0.requests.borrow().iter().map(|(&service, &count)| (service.to_owned(), count)).collect()
    }

    pub fn monitor(&self) -> &Monitor {
        &self.0.monitor
    }

    /// The kernel dropped this many datagrams from the queue that `peer` is in.
    pub fn overflowed(&self, service: &'static str, peer: IpAddr, dropped: u32) {
        if dropped > 0 {
            self.record(service, peer, Some("queue_full"), dropped.into(), Subject::default);
        }
    }

    pub fn with_refusals<R>(&self, read: impl FnOnce(&Refusals) -> R) -> R {
        read(&self.0.refusals.borrow())
    }

    pub fn upstream_status(&self) -> UpstreamStatus {
        self.0.upstream.get()
    }

    pub fn set_upstream_status(&self, status: UpstreamStatus) {
        self.0.upstream.set(status);
    }

    pub fn stop(&self) {
        self.0.stopping.send_replace(true);
    }

    pub async fn stopping(&self) {
        // The sender lives in `self`, so the wait cannot fail.
        let _ = self.0.stopping.subscribe().wait_for(|&stopping| stopping).await;
    }
}
