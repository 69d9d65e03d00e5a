//! What the table wants on disk. Writes gather while a batch is being committed, and share the next commit.

use std::mem;

use crate::table::model::{MappingId, Write};

#[derive(Default)]
pub struct Journal {
    writes: Vec<Write>,
    /// The operations that wait for `writes`.
    awaiting: Vec<MappingId>,
    /// The operations that wait for the batch that the store has.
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

    pub fn has_batch(&self) -> bool {
        self.committing.is_none() && !self.writes.is_empty()
    }

    pub fn take(&mut self) -> Option<Vec<Write>> {
        if !self.has_batch() {
            return None;
        }
        self.committing = Some(mem::take(&mut self.awaiting));
        Some(mem::take(&mut self.writes))
    }

    /// Returns the operations that waited for the commit.
    pub fn finish(&mut self) -> Vec<MappingId> {
        self.committing.take().unwrap_or_default()
    }
}
