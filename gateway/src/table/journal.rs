//! What the table wants on disk. Writes gather while a batch is being committed, and share the next commit.

use std::collections::BTreeMap;
use std::mem;

use super::{Epoch, Mapping, MappingId};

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
    next: Batch,
    /// What the store has.
    committing: Option<Batch>,
    /// Notes that a failed commit lost. They go ahead of the next batch, since it may depend on them.
    owed: Notes,
    writes: Vec<Write>,
}

/// The latest write about each mapping, and about the epoch.
type Notes = BTreeMap<Option<MappingId>, Write>;

#[derive(Default)]
struct Batch {
    awaiting: Vec<MappingId>,
    notes: Notes,
}

impl Journal {
    /// A write that no request waits for, about something that has already happened.
    pub fn note(&mut self, write: Write) {
        let subject = match &write {
            Write::Put(record) => Some(record.mapping.id),
            Write::Delete(id) => Some(*id),
            Write::Epoch(_) => None,
        };
        self.next.notes.insert(subject, write.clone());
        self.writes.push(write);
    }

    pub fn commit(&mut self, id: MappingId, write: Write) {
        self.writes.push(write);
        self.next.awaiting.push(id);
    }

    pub fn take(&mut self) -> Option<Vec<Write>> {
        if self.committing.is_some() || self.writes.is_empty() {
            return None;
        }
        self.committing = Some(mem::take(&mut self.next));
        Some(self.owed.values().cloned().chain(self.writes.drain(..)).collect())
    }

    /// Returns who waited for the commit.
    pub fn finish(&mut self, durable: bool) -> Vec<MappingId> {
        let batch = self.committing.take().unwrap_or_default();
        if durable {
            self.owed.clear();
        } else {
            self.owed.extend(batch.notes);
        }
        batch.awaiting
    }
}
