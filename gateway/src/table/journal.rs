//! What the table wants on disk. Writes gather while a batch is being committed, and share the next commit.

use std::mem;

use super::{Epoch, Mapping, MappingId, Table};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub mapping: Mapping,
    /// False for a mapping that no client was promised, but that may exist upstream: one still being
    /// asked for, or one being deleted. After a restart it is withdrawn.
    pub live: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    Put(Box<Record>),
    Delete(MappingId),
    Epoch(Epoch),
}

impl Write {
    pub(super) fn live(mapping: &Mapping) -> Self {
        Self::Put(Box::new(Record { mapping: mapping.clone(), live: true }))
    }

    /// Ends the mapping on disk, but for what it takes to withdraw it upstream.
    pub(super) fn dead(mapping: &Mapping) -> Self {
        match mapping.upstream {
            Some(_) => Self::Put(Box::new(Record { mapping: mapping.clone(), live: false })),
            None => Self::Delete(mapping.id),
        }
    }
}

#[derive(Default)]
pub struct Journal {
    writes: Vec<Write>,
    /// Who waits for `writes`.
    awaiting: Vec<MappingId>,
    /// Who waits for the batch that the store has.
    committing: Option<Vec<MappingId>>,
}

impl Journal {
    /// A write that no request waits for, about something that has already happened.
    pub fn note(&mut self, write: Write) {
        self.writes.push(write);
    }

    pub fn commit(&mut self, id: MappingId, write: Write) {
        self.writes.push(write);
        self.awaiting.push(id);
    }

    pub fn take(&mut self) -> Option<Vec<Write>> {
        if self.committing.is_some() || self.writes.is_empty() {
            return None;
        }
        self.committing = Some(mem::take(&mut self.awaiting));
        Some(mem::take(&mut self.writes))
    }

    /// Returns who waited for the commit.
    pub fn finish(&mut self) -> Vec<MappingId> {
        self.committing.take().unwrap_or_default()
    }
}

impl Table {
    /// All that the store should hold. A failed batch is not repeated: the store catches up from this,
    /// before it takes the next.
    pub fn snapshot(&self) -> Vec<Write> {
        let unsettled = self.pending.mappings().chain(self.probes.held());
        let upstream_only = unsettled.filter(|it| it.upstream.is_some() && self.get(it.id).is_none());
        let records = self.iter().map(Write::live).chain(upstream_only.map(Write::dead));
        records.chain([Write::Epoch(self.epoch)]).collect()
    }
}
