//! The one mapping table: policy, quotas, port choice and expiry.
//!
//! Inputs are queued, and take effect in [`Table::drive`], the only place that touches the kernel. A
//! request goes claim, store, ask upstream, reply. The layers follow, and imports point only down.
//!
//! 1. [`Table`], in this file, takes inputs in and gives effects out.
//! 2. [`reconcile`] decides whether a mapping is still wanted, and where: after a restart, a reload, a new
//!    address, or a word from upstream.
//! 3. [`lifecycle`] has every transition of a request, with a diagram of them.
//! 4. [`ports`] chooses ports and claims them in the kernel.
//! 5. [`view`] answers questions, and changes nothing.
//! 6. [`policy`] is what the configuration allows, and [`state`] is what the table remembers.
//! 7. [`model`] has the plain values. A mapping's kind is its [`Target`], its [`Extent`] and its [`Owner`].

mod lifecycle;
mod model;
mod policy;
mod ports;
mod reconcile;
mod state;
#[cfg(any(test, feature = "fuzzing"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod view;

use std::collections::VecDeque;
use std::iter;
use std::net::IpAddr;
use std::time::Instant;

use self::lifecycle::{Lifecycle, Progress};
pub use self::model::{
    Change, Command, Done, Epoch, Errand, Extent, Filters, Grant, Kind, MAX_FILTERS, Mapping, MappingId,
    Outcome, Owner, PcpData, PortUse, Record, Refusal, Release, Reply, Report, Request, Shape, Suggestion,
    Target, Ticket, UpnpData, UpstreamHalf, Write,
};
pub use self::policy::{Blocks, Policy};
use self::ports::Stock;
pub use self::ports::{Entry, Held, Kernel, KernelError};
use self::reconcile::Reload;
pub use self::state::PortEvent;
use self::state::{Admission, LoopWatch, State};
pub use self::view::View;
use crate::config::{Config, Forward};
use crate::net::Subscriber;

#[expect(clippy::large_enum_variant, reason = "most inputs are commands, and each waits for one round")]
enum Input {
    Command(Ticket, Command),
    Stored {
        durable: bool,
    },
    Reply(MappingId, Reply),
    /// Relaying began or ended while this mapping was listed.
    Relaying(MappingId),
    ExternalAddress(Option<IpAddr>),
    Restore(Vec<Record>),
}

pub struct Table {
    policy: Policy,
    state: State,
    stock: Stock,
    reload: Reload,
    admission: Admission,
    loop_watch: LoopWatch,
    inbox: VecDeque<Input>,
    last_ticket: Ticket,
}

/// The commonest questions. [`View`] has the others.
impl Table {
    pub fn view(&self) -> View<'_> {
        View { policy: &self.policy, state: &self.state }
    }

    pub fn get(&self, id: MappingId) -> Option<&Mapping> {
        self.view().get(id)
    }

    /// Every mapping, oldest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Mapping> {
        self.view().iter()
    }

    pub fn public_address(&self) -> Option<IpAddr> {
        self.view().public_address()
    }

    /// Seconds since the epoch began.
    pub fn epoch(&self, now: Instant) -> u32 {
        self.state.addresses.epoch_time(now)
    }

    /// Whether what is relayed comes back to this gateway.
    pub fn is_looping(&self) -> bool {
        self.loop_watch.is_looping()
    }
}

/// Inputs.
impl Table {
    pub fn new(policy: Policy, epoch: Epoch, seed: [u8; 32]) -> Self {
        Self {
            policy,
            state: State::new(epoch),
            stock: Stock::new(seed),
            reload: Reload::default(),
            admission: Admission::default(),
            loop_watch: LoopWatch::default(),
            inbox: VecDeque::new(),
            last_ticket: Ticket(0),
        }
    }

    /// `own` is every address of the gateway, on any interface.
    pub fn set_addresses(&mut self, external: Option<IpAddr>, own: Vec<IpAddr>) {
        self.policy.set_own_addresses(own);
        self.inbox.push_back(Input::ExternalAddress(external));
    }

    /// Comes before [`Self::restore`], which closes the stored forwards that are not among these.
    pub fn set_forwards(&mut self, forwards: &[Forward], now: Instant) {
        self.state.forwards.configure(forwards, now);
    }

    /// Puts the stored mappings in force, and closes those that only the kernel knows.
    pub fn restore(&mut self, records: Vec<Record>) {
        self.inbox.push_back(Input::Restore(records));
    }

    pub fn reconfigure(&mut self, config: &Config, now: Instant) {
        self.reload.plan(Policy::new(config));
        self.set_forwards(&config.forward, now);
    }

    /// Tells clients that their mappings may be gone, as when this gateway takes another's place.
    pub fn begin_epoch(&mut self, now: Instant) {
        self.state.begin_epoch(now);
    }

    /// Every command gets exactly one outcome from [`Self::poll_outcome`].
    pub fn submit(&mut self, command: Command) -> Ticket {
        self.last_ticket.0 += 1;
        let ticket = self.last_ticket;
        match self.subscriber_of(&command).map(|subscriber| self.admission.admit(ticket, subscriber)) {
            Some(Err(refusal)) => self.state.outbox.answer(ticket, Err(refusal)),
            _ => self.inbox.push_back(Input::Command(ticket, command)),
        }
        ticket
    }

    /// `None` for the administrator's command, which no flood may shut out, and for one about nothing.
    fn subscriber_of(&self, command: &Command) -> Option<Subscriber> {
        let host = match command {
            Command::Open(request) if request.owner.is_static() => return None,
            Command::Open(request) => request.internal.host,
            Command::Close { internal, .. } => internal.host,
            Command::CloseAll(ids) => ids.iter().find_map(|&id| self.get(id))?.internal.host,
            Command::Probe { host, .. } => *host,
            Command::Forget(_) | Command::Revoke(_) => return None,
        };
        Some(host.subscriber())
    }

    /// Says whether all of the last batch is on disk, or none of it.
    pub fn stored(&mut self, durable: bool) {
        self.inbox.push_back(Input::Stored { durable });
    }

    /// Takes a report from whoever talks to the next NAT.
    pub fn report(&mut self, report: Report, now: Instant) {
        let public_address = self.public_address();
        match report {
            Report::Reply(id, reply) => self.inbox.push_back(Input::Reply(id, reply)),
            Report::OwnNonce(nonce) => self.loop_watch = LoopWatch::new(nonce),
            Report::NoLoop => self.loop_watch.end_loop(),
            Report::PublicAddress(address) => self.state.addresses.set_upstream(address),
            Report::Relaying(relaying) => {
                let changed = self.state.addresses.set_relaying(relaying);
                // Restored mappings may have an upstream half although relaying never began.
                let affected =
                    |it: &&Mapping| it.kind() == Kind::Nat && (changed || it.upstream.is_some() != relaying);
                self.inbox.extend(self.state.index.iter().filter(affected).map(|it| Input::Relaying(it.id)));
            }
        }
        self.state.note_public_address(public_address, now);
    }

    /// Hands `relay` the errands for the next NAT, and takes the reports that it returns.
    pub fn exchange<R>(
        &mut self,
        now: Instant,
        relay: impl FnOnce(View, Vec<Errand>) -> (R, Vec<Report>),
    ) -> R {
        let errands = iter::from_fn(|| self.state.outbox.poll_errand()).collect();
        let (result, reports) = relay(self.view(), errands);
        reports.into_iter().for_each(|report| self.report(report, now));
        result
    }
}

/// Effects.
impl Table {
    pub fn poll_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.state.outbox.poll_outcome().inspect(|&(ticket, _)| self.admission.release(ticket))
    }

    pub fn poll_change(&mut self) -> Option<Change> {
        self.state.outbox.poll_change()
    }

    pub fn has_errands(&self) -> bool {
        self.state.outbox.has_errands()
    }

    /// The next batch for the store, once the last one has been answered by [`Self::stored`].
    pub fn take_writes(&mut self) -> Option<Vec<Write>> {
        self.state.journal.take()
    }

    /// All that the store should hold. A failed batch is not repeated: the store catches up from this,
    /// before it takes the next.
    pub fn snapshot(&self) -> Vec<Write> {
        self.state.snapshot()
    }

    /// Whoever turns the history of ports on must keep calling [`Self::take_history`].
    pub fn keep_history(&mut self, is_kept: bool) {
        self.state.index.history_mut().keep(is_kept);
    }

    pub fn has_history(&self) -> bool {
        !self.state.index.history().is_empty()
    }

    pub fn take_history(&mut self) -> Vec<PortEvent> {
        self.state.index.history_mut().take()
    }

    /// When [`Self::drive`] next has something to do without new input.
    pub fn next_deadline(&self) -> Option<Instant> {
        let State { index, forwards, probes, .. } = &self.state;
        [index.next_expiry(), forwards.next_attempt(), probes.next_expiry()].into_iter().flatten().min()
    }
}

/// Turning inputs into effects.
impl Table {
    pub fn drive(&mut self, kernel: &mut dyn Kernel, now: Instant) {
        let (generation, public_address) = (self.view().generation(), self.public_address());
        let earlier_changes = self.state.outbox.changes().len();
        if let Some(old) = self.reload.swap(&mut self.policy) {
            self.reload.apply(
                &mut Lifecycle::new(&self.policy, &mut self.state, &mut self.stock, kernel, now),
                &old,
            );
        }
        while self.step(kernel, now) {}
        if self.view().generation() != generation {
            self.state.outbox.announce(Change::Listing);
        }
        self.state.index.history_mut().date(now);
        self.state.note_public_address(public_address, now);
        self.alert_natpmp_clients(earlier_changes, now);
    }

    /// Acts on the time and on one input. False once there is nothing left to do.
    fn step(&mut self, kernel: &mut dyn Kernel, now: Instant) -> bool {
        let Self { policy, state, stock, reload, admission, loop_watch, inbox, .. } = self;
        let lifecycle = &mut Lifecycle::new(policy, state, stock, kernel, now);
        lifecycle.expire();
        let resumed = lifecycle.poll_resumed().map(|(ticket, command)| Input::Command(ticket, command));
        let Some(input) = resumed.or_else(|| inbox.pop_front()) else {
            return reconcile::forwards::open_if_due(lifecycle);
        };
        match input {
            // This check comes first, or a request that has come full circle would wait behind itself.
            Input::Command(ticket, command) if loop_watch.would_loop(&command) => {
                lifecycle.refuse(ticket, Refusal::Loop)
            }
            Input::Command(ticket, command) => lifecycle.start(ticket, command, admission),
            Input::Stored { durable } => {
                for id in lifecycle.finish_commit() {
                    if lifecycle.stored(id, durable) == Progress::Settled {
                        reconcile::catch_up(lifecycle, reload, id);
                    }
                }
            }
            Input::Reply(id, reply) => reconcile::replied(lifecycle, reload, id, reply),
            Input::Relaying(id) => reconcile::follow_relaying(lifecycle, reload, id),
            Input::ExternalAddress(address) => reconcile::renumber(lifecycle, address),
            Input::Restore(records) => reconcile::restore(lifecycle, records),
        }
        true
    }

    /// NAT-PMP has no mapping updates. Only a new epoch makes a client ask again (RFC 6886 §3.6), and so
    /// learn that upstream, or a new pool, has moved or dropped its port (RFC 7648 §3.5).
    fn alert_natpmp_clients(&mut self, earlier_changes: usize, now: Instant) {
        let affected = |change: &Change| match change {
            Change::Moved(id) => self.get(*id).is_some_and(|mapping| mapping.owner == Owner::NatPmp),
            Change::Lost(mapping) => mapping.owner == Owner::NatPmp,
            _ => false,
        };
        let may_move = self.view().is_relaying() || self.policy.pool().is_some();
        if may_move && self.epoch(now) > 0 && self.state.outbox.changes().skip(earlier_changes).any(affected)
        {
            self.begin_epoch(now);
        }
    }
}
