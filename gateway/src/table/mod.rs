//! The one mapping table: policy, quotas, port choice and expiry.
//!
//! Inputs are queued, and take effect in [`Table::drive`], the only place that touches the kernel. A
//! request goes claim, store, ask upstream, reply. Requests that touch the same endpoint or port take
//! turns; all others overlap.

mod added;
mod address;
mod admission;
mod close;
mod command;
mod create;
mod forget;
mod forwards;
mod holds;
mod index;
mod journal;
mod kernel;
mod loops;
mod mapping;
mod open;
mod pending;
mod pinholes;
mod policy;
mod pool;
mod ports;
mod probes;
mod proxy;
mod recovery;
mod relay;
mod review;
#[cfg(any(test, feature = "fuzzing"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod turnover;
mod untranslated;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;

pub use address::Epoch;
use admission::Admission;
pub use command::{Command, Done, Filters, Outcome, Refusal, Request, Shape};
use forwards::Forwards;
use holds::Holds;
use index::Index;
use journal::Journal;
pub use journal::{Record, Write};
pub use kernel::{Blocks, Entry, Kernel, KernelError, MAX_FILTERS, Release};
use loops::LoopWatch;
pub use mapping::{Mapping, MappingId, Owner, PcpOwner, UpstreamHalf, Wish, Wording};
use pending::{Pending, Stage};
pub use policy::Policy;
use policy::Quotas;
use probes::Probes;
use recovery::Recovery;
use relay::Report;
pub use relay::{Errand, Grant};
use review::Review;

use crate::net::{Host, Internal, Port, Protocol};

/// Matches an [`Outcome`] to its [`Command`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

/// Something that clients may have to hear of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// A mapping was added, changed or removed.
    Listing,
    /// The mapping's public endpoint changed without its client asking.
    Moved(MappingId),
    /// The mapping could not be kept, and ended before its lease did.
    Lost(Box<Mapping>),
    PublicAddress,
    /// The epoch began again: clients must assume that their mappings are gone (RFC 6887 §8.5).
    Epoch,
}

enum Input {
    Command(Ticket, Command),
    Stored { durable: bool },
    Upstream(MappingId, Report),
    ExternalAddress(Option<IpAddr>),
    Restore(Vec<Record>),
}

pub struct Table {
    policy: Policy,
    quotas: Quotas,
    holds: Holds,
    forwards: Forwards,
    probes: Probes,
    recovery: Recovery,
    review: Review,
    loop_watch: LoopWatch,
    /// The acknowledged mappings.
    index: Index,
    admission: Admission,
    pending: Pending,
    journal: Journal,
    inbox: VecDeque<Input>,
    outcomes: VecDeque<(Ticket, Outcome)>,
    errands: VecDeque<Errand>,
    changes: VecDeque<Change>,
    external_address: Option<IpAddr>,
    upstream_address: Option<IpAddr>,
    relaying: bool,
    /// False until it is known whether the table relays, and so which address is the public one.
    placed: bool,
    epoch: Epoch,
    next_id: u64,
    next_ticket: u64,
    rng: StdRng,
}

/// The table together with what one call of [`Table::drive`] lends it.
struct Step<'a> {
    table: &'a mut Table,
    kernel: &'a mut dyn Kernel,
    now: Instant,
}

impl Table {
    pub fn new(policy: Policy, epoch: Epoch, seed: [u8; 32]) -> Self {
        Self {
            policy,
            quotas: Quotas::default(),
            holds: Holds::default(),
            forwards: Forwards::default(),
            probes: Probes::default(),
            recovery: Recovery::default(),
            review: Review::default(),
            loop_watch: LoopWatch::default(),
            index: Index::default(),
            admission: Admission::default(),
            pending: Pending::default(),
            journal: Journal::default(),
            inbox: VecDeque::new(),
            outcomes: VecDeque::new(),
            errands: VecDeque::new(),
            changes: VecDeque::new(),
            external_address: None,
            upstream_address: None,
            relaying: false,
            placed: false,
            epoch,
            next_id: 1,
            next_ticket: 0,
            rng: StdRng::from_seed(seed),
        }
    }

    pub fn get(&self, id: MappingId) -> Option<&Mapping> {
        self.index.get(id)
    }

    /// Every mapping, oldest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Mapping> {
        self.index.iter()
    }

    /// The explicit mapping that a session goes through, if any.
    pub fn covering(
        &self,
        protocol: Protocol,
        internal: Internal,
        external: SocketAddr,
        remote: SocketAddr,
    ) -> Option<&Mapping> {
        let has_port = |it: &&Mapping| it.pairs().any(|pair| pair == (internal, external));
        let of_every_port =
            |protocol| self.index.of_internal(protocol, Internal { port: Port::ALL, ..internal });
        let keeps_port = |_: &&Mapping| internal.port.0 == external.port();
        (self.index.of_internal(protocol, internal).find(has_port))
            .or_else(|| self.index.of_peer(protocol, internal, remote).filter(has_port))
            .or_else(|| of_every_port(protocol).chain(of_every_port(Protocol::ALL)).find(keeps_port))
    }

    /// The host's inbound mappings, by protocol and internal port.
    pub fn of_host(&self, host: Host) -> impl Iterator<Item = &Mapping> {
        self.index.of_host(host)
    }

    /// Pinholes have no public port: each host has its own.
    pub fn by_public_port(&self, protocol: Protocol, port: Port) -> Option<&Mapping> {
        self.index.by_public_port(protocol, port)
    }

    /// The mappings that a port set request overlaps, and so renews or deletes (RFC 7753 §4.2).
    pub fn overlapping(
        &self,
        protocol: Protocol,
        first: Internal,
        size: NonZeroU16,
        pinhole: bool,
    ) -> Vec<&Mapping> {
        let last = Port(first.port.0.saturating_add(size.get() - 1));
        let mut found: Vec<_> = self
            .index
            .of_ports(protocol, first, last)
            .filter(|mapping| mapping.owner != Owner::Upnp && mapping.is_pinhole() == pinhole)
            .collect();
        found.dedup_by_key(|mapping| mapping.id);
        found
    }

    /// Differs whenever a listing would.
    pub fn generation(&self) -> u64 {
        self.index.generation()
    }

    /// Differs whenever the host's inbound mappings come, go or change ports. `None` while it has none.
    pub fn layout_of(&self, host: Host) -> Option<u64> {
        self.index.layout_of(host)
    }

    /// Whether some rule lets the host have this external port.
    pub fn offers_port(&self, host: Host, port: Port) -> bool {
        self.policy.offers(host, port)
    }

    /// Whether the rules let the host map anything at all.
    pub fn serves(&self, host: Host) -> bool {
        self.policy.serves(host)
    }

    /// Whether the host may map every port at once, if no other host has.
    pub fn offers_every_port(&self, protocol: Protocol, host: Host) -> bool {
        let whole_address = !self.relaying && self.policy.pool.is_none();
        whole_address && self.policy.ports(protocol, Internal { host, port: Port::ALL }).is_ok()
    }

    /// Every command gets exactly one outcome from [`Self::poll_outcome`].
    pub fn submit(&mut self, command: Command) -> Ticket {
        self.next_ticket += 1;
        let ticket = Ticket(self.next_ticket);
        match self.subscriber_of(&command).map(|subscriber| self.admission.admit(ticket, subscriber)) {
            Some(Err(refusal)) => self.outcomes.push_back((ticket, Err(refusal))),
            _ => self.inbox.push_back(Input::Command(ticket, command)),
        }
        ticket
    }

    /// The next batch for the store, once the last one has been answered by [`Self::stored`].
    pub fn take_writes(&mut self) -> Option<Vec<Write>> {
        self.journal.take()
    }

    /// Whether all of the last batch is on disk, or none of it.
    pub fn stored(&mut self, durable: bool) {
        self.inbox.push_back(Input::Stored { durable });
    }

    pub fn poll_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.outcomes.pop_front().inspect(|&(ticket, _)| self.admission.release(ticket))
    }

    pub fn poll_change(&mut self) -> Option<Change> {
        self.changes.pop_front()
    }

    /// When [`Self::drive`] next has something to do without new input.
    pub fn next_deadline(&self) -> Option<Instant> {
        [self.index.next_expiry(), self.forwards.next_attempt, self.probes.next_expiry()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn drive(&mut self, kernel: &mut dyn Kernel, now: Instant) {
        let (generation, public_address) = (self.generation(), self.public_address());
        let changes_before = self.changes.len();
        // What a new policy closes is taken out of the kernel that the old one put it in.
        self.with_step(kernel, now, |step| step.adopt_policy());
        self.with_step(kernel, now, |step| step.run());
        if self.generation() != generation {
            self.changes.push_back(Change::Listing);
        }
        self.index.turnover.date(now);
        self.note_public_address(public_address, now);
        self.alert_natpmp_clients(changes_before, now);
    }

    fn with_step(&mut self, kernel: &mut dyn Kernel, now: Instant, work: impl FnOnce(&mut Step)) {
        let mut no_nat = untranslated::NoNat(kernel);
        let kernel: &mut dyn Kernel = if self.has_nat() { &mut *no_nat.0 } else { &mut no_nat };
        work(&mut Step { table: self, kernel, now });
    }
}

impl Step<'_> {
    fn run(&mut self) {
        loop {
            self.expire();
            self.expire_probes();
            match self.table.inbox.pop_front() {
                Some(input) => self.handle(input),
                None if self.table.forwards.are_due(self.now) => self.open_forwards(),
                None => break,
            }
        }
    }

    fn handle(&mut self, input: Input) {
        match input {
            Input::Command(ticket, command) => self.start(ticket, command),
            Input::Stored { durable } => {
                for id in self.table.journal.finish() {
                    self.written(id, durable);
                }
            }
            Input::Upstream(id, report) => self.reported(id, report),
            Input::ExternalAddress(address) => self.renumber(address),
            Input::Restore(records) => self.restore(records),
        }
    }

    fn start(&mut self, ticket: Ticket, command: Command) {
        // A request that has come full circle would otherwise wait behind itself.
        let started = if self.table.would_loop(&command) {
            Err(Refusal::Loop)
        } else if let Some(ahead) = self.table.blocker(&command) {
            self.table.wait_behind(ahead, ticket, command)
        } else {
            match command {
                Command::Open(request) => self.open(ticket, request),
                Command::Close { protocol, internal, owner, pinhole } => {
                    self.close(ticket, protocol, internal, owner, pinhole)
                }
                Command::Probe { protocol, host, port } => self.probe(ticket, protocol, host, port),
                Command::CloseAll(ids) => {
                    self.close_all(ticket, ids, Release::Drain);
                    Ok(())
                }
                Command::Revoke(id) => {
                    self.close_all(ticket, vec![id], Release::Cut);
                    Ok(())
                }
                Command::Forget(host) => self.forget(ticket, host),
            }
        };
        if let Err(refusal) = started {
            self.answer(ticket, Err(refusal));
        }
    }

    fn written(&mut self, id: MappingId, durable: bool) {
        match self.table.pending.stage(id) {
            Some(Stage::StoringIntent | Stage::StoringMapping) if !durable => {
                self.abandon(id, Refusal::Store);
            }
            Some(Stage::StoringIntent) => self.ask_upstream(id),
            Some(Stage::StoringMapping) => self.acknowledge(id),
            Some(Stage::StoringDeletion) => self.deletion_stored(id, durable),
            Some(Stage::Asking | Stage::Withdrawing) | None => {}
        }
    }

    fn answer(&mut self, ticket: Ticket, outcome: Outcome) {
        self.table.outcomes.push_back((ticket, outcome));
    }

    /// Lets the commands that waited behind a finished operation go first.
    fn resume(&mut self, waiting: Vec<(Ticket, Command)>) {
        for (ticket, command) in waiting.into_iter().rev() {
            self.table.inbox.push_front(Input::Command(ticket, command));
        }
    }
}
