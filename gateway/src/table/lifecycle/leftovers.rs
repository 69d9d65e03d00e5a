//! Keeps on disk the withdrawals that upstream has yet to answer, so that they go on after a restart.
//!
//! Such a *leftover* holds nothing here and blocks no request. The relay sees to a new mapping that wants its port.

use super::Lifecycle;
use crate::net::UplinkId;
use crate::table::model::{Mapping, MappingId, Refusal, Reply, Write};

impl Lifecycle<'_> {
    /// The record gets an id of its own, because a mirror has that of a mapping that may live on.
    pub fn store_leftover(&mut self, mapping: Mapping) {
        let (id, stored) = (mapping.id, Mapping { id: self.state.ids.next(), ..mapping });
        self.state.ids.used(stored.id);
        self.state.journal.note(Write::dead(&stored));
        if let Some(replaced) = self.state.upstreams.add_leftover(id, stored) {
            self.state.journal.note(Write::Delete(replaced));
        }
    }

    /// Withdraws a stored mapping that no client was promised.
    pub(super) fn restore_leftover(&mut self, mapping: Mapping) {
        self.state.outbox.withdraw(&mapping);
        self.state.upstreams.add_leftover(mapping.id, mapping);
    }

    /// Any answer about a leftover ends it. A deletion that was refused would be refused again.
    pub fn end_leftover(&mut self, uplink: UplinkId, id: MappingId, reply: &Reply) {
        if !matches!(reply, Reply::Refused(Refusal::UpstreamSilent))
            && let Some(stored) = self.state.upstreams.take_leftover(id, uplink)
        {
            self.state.journal.note(Write::Delete(stored));
        }
    }
}
