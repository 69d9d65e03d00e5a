//! Gives mappings their ids.

use crate::table::model::MappingId;

#[derive(Default)]
pub struct Ids {
    last: u64,
}

impl Ids {
    /// The id for a new mapping. It stays the same until it is [`used`](Self::used).
    pub fn next(&self) -> MappingId {
        MappingId(self.last + 1)
    }

    pub fn used(&mut self, id: MappingId) {
        self.last = self.last.max(id.0);
    }

    /// The first of the next `tries` ids whose UniqueID is free.
    pub fn next_unique(&self, tries: usize, is_free: impl Fn(u16) -> bool) -> Option<MappingId> {
        (self.next().0..).take(tries).map(MappingId).find(|id| is_free(id.unique_id()))
    }
}
