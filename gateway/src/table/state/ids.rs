//! Gives mappings their ids.

use std::collections::BTreeSet;

use crate::table::model::{MappingId, Refusal};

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

    /// The first id from [`Self::next`] on whose UniqueID is not among `taken`.
    pub fn next_unique(&self, taken: &BTreeSet<u16>) -> Result<MappingId, Refusal> {
        let mut round = (self.next().0..).take(1 << u16::BITS).map(MappingId);
        round.find(|id| !taken.contains(&id.unique_id())).ok_or(Refusal::Quota)
    }
}
