//! Deleting a mapping, and its expiry.

use std::time::Duration;

use super::pending::{Closing, Stage};
use super::{Change, Done, Errand, Mapping, MappingId, Owner, Refusal, Release, Step, Ticket, Write};
use crate::net::{Internal, Protocol};

impl Step<'_> {
    pub(super) fn close(
        &mut self,
        ticket: Ticket,
        protocol: Protocol,
        internal: Internal,
        owner: Owner,
        pinhole: bool,
    ) -> Result<(), Refusal> {
        let mapping = self.table.of_endpoint(protocol, internal, pinhole);
        if let Some(mapping) = mapping
            && !self.table.policy.may_change(mapping, owner)
        {
            return Err(Refusal::NotOwner { remaining: mapping.remaining(self.now) });
        }
        let id = mapping.map(|mapping| mapping.id);
        // RFC 6887 §15.1: MAP cannot delete an outbound mapping. One that a delete left behind is
        // different, because that delete may be the very one that is being retransmitted.
        if id.is_none()
            && !pinhole
            && matches!(owner, Owner::Pcp(_))
            && let Some(external) = self.kernel.external_of(protocol, internal, self.now)
            && !self.table.holds.left_by(protocol, external, internal)
        {
            return Err(Refusal::NotOwner { remaining: None });
        }
        self.close_all(ticket, id.into_iter().collect(), Release::Drain);
        Ok(())
    }

    /// The deletions share one commit, and come first: a closed port cannot be reopened if the disk fails.
    pub(super) fn close_all(&mut self, ticket: Ticket, mut ids: Vec<MappingId>, how: Release) {
        ids.sort_unstable();
        ids.dedup();
        let mappings: Vec<_> = ids.into_iter().filter_map(|id| self.table.get(id).cloned()).collect();
        if mappings.is_empty() {
            return self.answer(ticket, Ok(Done::Closed { lingers: Duration::ZERO }));
        }
        self.table
            .pending
            .closings
            .insert(ticket, Closing { left: mappings.len(), how, outcome: Ok(Duration::ZERO) });
        for mapping in mappings {
            self.table.journal.commit(mapping.id, Write::dead(&mapping));
            self.table.pending.begin(Stage::StoringDeletion, Some(ticket), mapping, None);
        }
    }

    pub(super) fn deletion_stored(&mut self, id: MappingId, durable: bool) {
        let Some(operation) = self.table.pending.end(id) else { return };
        let closing = operation.ticket.and_then(|ticket| self.table.pending.closings.get(&ticket));
        let how = closing.map_or(Release::Drain, |closing| closing.how);
        let outcome = if durable { Ok(self.remove(id, how)) } else { Err(Refusal::Store) };
        if let Some(closing) =
            operation.ticket.and_then(|ticket| self.table.pending.closings.get_mut(&ticket))
        {
            closing.outcome = closing.outcome.and_then(|longest| Ok(longest.max(outcome?)));
        }
        if durable && operation.mapping.upstream.is_some() {
            self.withdraw(operation.mapping, operation.ticket);
        } else {
            self.table.index.reschedule(id);
            self.closed_one(operation.ticket);
        }
        self.resume(operation.waiting);
        self.catch_up(id);
    }

    /// Deletes the upstream half of a mapping that has gone from here.
    pub(super) fn withdraw(&mut self, mapping: Mapping, ticket: Option<Ticket>) {
        self.table.errands.push_back(Errand::Withdraw(mapping.clone()));
        self.table.pending.begin(Stage::Withdrawing, ticket, mapping, None);
    }

    pub(super) fn withdrawn(&mut self, id: MappingId, refusal: Option<Refusal>) {
        let Some(operation) = self.table.pending.end(id) else { return };
        self.table.journal.note(Write::Delete(id));
        self.table.forwards.port_freed(operation.mapping.external.port(), self.now);
        // With a NAT here the port is closed whatever upstream says. Without one it is not.
        if let Some(refusal) = refusal.filter(|_| !operation.mapping.is_translated())
            && let Some(closing) =
                operation.ticket.and_then(|ticket| self.table.pending.closings.get_mut(&ticket))
        {
            closing.outcome = Err(refusal);
        }
        self.closed_one(operation.ticket);
        self.resume_after(refusal, operation.waiting);
    }

    fn closed_one(&mut self, ticket: Option<Ticket>) {
        let Some(ticket) = ticket else { return };
        let Some(closing) = self.table.pending.closings.get_mut(&ticket) else { return };
        closing.left -= 1;
        if closing.left == 0 {
            let outcome = closing.outcome.map(|lingers| Done::Closed { lingers });
            self.table.pending.closings.remove(&ticket);
            self.answer(ticket, outcome);
        }
    }

    pub(super) fn expire(&mut self) {
        while let Some(id) = self.table.index.pop_expired(self.now) {
            // An operation under way decides, and reschedules the mapping if it fails.
            if self.table.pending.stage(id).is_none() {
                self.retire(id, Release::Drain);
            }
        }
    }

    /// Ends a mapping before its lease does.
    pub(super) fn give_up(&mut self, id: MappingId, refusal: Refusal, how: Release) {
        let Some(mapping) = self.table.get(id).cloned() else { return };
        tracing::warn!(
            "{} {} to {} is lost: {}",
            mapping.protocol,
            mapping.public(),
            mapping.internal,
            refusal.reason()
        );
        self.retire(id, how);
        self.table.changes.push_back(Change::Lost(Box::new(mapping)));
    }

    /// Ends a mapping whose client is not waiting, and so without waiting for the disk.
    pub(super) fn retire(&mut self, id: MappingId, how: Release) {
        let Some(mapping) = self.table.get(id).cloned() else { return };
        self.remove(id, how);
        self.table.journal.note(Write::dead(&mapping));
        if mapping.upstream.is_some() {
            self.withdraw(mapping, None);
        }
    }

    fn remove(&mut self, id: MappingId, how: Release) -> Duration {
        let Some(mapping) = self.table.index.remove(id) else { return Duration::ZERO };
        self.table.quotas.give_back(&mapping);
        self.table.recovery.removed(&mapping);
        if mapping.owner == Owner::Static {
            self.table.forwards.retry(self.now);
        }
        self.release(&mapping, how, how == Release::Drain)
    }
}
