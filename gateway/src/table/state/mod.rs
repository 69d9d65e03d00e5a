//! What the table remembers. Each part keeps its fields private, and knows nothing of the layers above.

mod addresses;
mod admission;
mod forwards;
mod history;
mod holds;
mod ids;
mod index;
mod journal;
mod loops;
mod mirrors;
mod outbox;
mod pending;
mod probes;
mod quotas;
mod recovery;
mod upstreams;

use std::net::IpAddr;
use std::time::Instant;

use self::addresses::Addresses;
pub use self::addresses::Learnt;
pub use self::admission::Admission;
pub use self::forwards::Forwards;
pub use self::history::PortEvent;
pub use self::holds::Holds;
use self::ids::Ids;
use self::index::Index;
use self::journal::Journal;
pub use self::loops::LoopWatch;
pub use self::mirrors::Mirrors;
use self::outbox::Outbox;
use self::pending::Pending;
pub use self::pending::{Key, Operation, Stage};
pub use self::probes::PROBE_LIFETIME;
use self::probes::Probes;
use self::quotas::Quotas;
pub use self::recovery::Recovery;
use self::upstreams::Upstreams;
use super::model::{Change, Epoch, Write};

/// The parts that requests change. Only the lifecycle changes a mapping in them.
pub struct State {
    /// The acknowledged mappings.
    pub index: Index,
    pub pending: Pending,
    pub probes: Probes,
    pub ids: Ids,
    pub quotas: Quotas,
    pub forwards: Forwards,
    pub mirrors: Mirrors,
    pub recovery: Recovery,
    pub addresses: Addresses,
    pub upstreams: Upstreams,
    pub journal: Journal,
    pub outbox: Outbox,
}

impl State {
    pub fn new(epoch: Epoch) -> Self {
        Self {
            index: Index::default(),
            pending: Pending::default(),
            probes: Probes::default(),
            ids: Ids::default(),
            quotas: Quotas::default(),
            forwards: Forwards::default(),
            mirrors: Mirrors::default(),
            recovery: Recovery::default(),
            addresses: Addresses::new(epoch),
            upstreams: Upstreams::default(),
            journal: Journal::default(),
            outbox: Outbox::default(),
        }
    }

    pub fn snapshot(&self) -> Vec<Write> {
        let unsettled = self.pending.operations().map(|it| &it.mapping).chain(self.probes.held());
        let upstream_only = unsettled.filter(|it| it.upstream.is_some() && self.index.get(it.id).is_none());
        let records = self
            .index
            .iter()
            .map(Write::live)
            .chain(upstream_only.chain(self.upstreams.leftovers()).map(Write::dead));
        records.chain([Write::Epoch(self.addresses.epoch())]).collect()
    }

    pub fn begin_epoch(&mut self, now: Instant) {
        self.addresses.begin_epoch(now);
        self.publish_epoch();
    }

    /// Tells clients and the store of a public address that may differ from the one `before`.
    pub fn note_public_address(&mut self, before: Option<IpAddr>, now: Instant) {
        if self.addresses.public(self.addresses.active()) != before {
            self.outbox.announce(Change::PublicAddress);
        }
        if self.addresses.update_epoch(now) {
            self.publish_epoch();
        }
    }

    fn publish_epoch(&mut self) {
        self.journal.note(Write::Epoch(self.addresses.epoch()));
        self.outbox.announce(Change::Epoch);
    }
}
