//! The table's effects, until whoever they are for takes them.

use std::collections::VecDeque;

use crate::table::model::{Change, Errand, Mapping, Outcome, Ticket};

#[derive(Default)]
pub struct Outbox {
    outcomes: VecDeque<(Ticket, Outcome)>,
    errands: VecDeque<Errand>,
    changes: VecDeque<Change>,
}

impl Outbox {
    /// Does nothing if no client waits.
    pub fn answer(&mut self, ticket: impl Into<Option<Ticket>>, outcome: Outcome) {
        self.outcomes.extend(ticket.into().map(|ticket| (ticket, outcome)));
    }

    pub fn announce(&mut self, change: Change) {
        self.changes.push_back(change);
    }

    /// Has a mapping's upstream half asked for, if it has one. `awaited` means that a client waits.
    pub fn keep_upstream(&mut self, mapping: &Mapping, awaited: bool) {
        if mapping.upstream.is_some() {
            self.errands.push_back(Errand::Keep { mapping: mapping.clone(), awaited });
        }
    }

    pub fn withdraw(&mut self, mapping: &Mapping) {
        self.errands.push_back(Errand::Withdraw(mapping.clone()));
    }

    pub fn changes(&self) -> impl ExactSizeIterator<Item = &Change> {
        self.changes.iter()
    }

    pub fn has_errands(&self) -> bool {
        !self.errands.is_empty()
    }

    pub fn poll_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.outcomes.pop_front()
    }

    /// The errands about the `chosen` mappings.
    pub fn take_errands(&mut self, chosen: impl Fn(&Mapping) -> bool) -> Vec<Errand> {
        let is_its = |errand: &Errand| chosen(errand.mapping());
        let (its, others): (VecDeque<_>, _) = std::mem::take(&mut self.errands).into_iter().partition(is_its);
        self.errands = others;
        its.into()
    }

    #[cfg(test)]
    pub fn poll_errand(&mut self) -> Option<Errand> {
        self.errands.pop_front()
    }

    pub fn poll_change(&mut self) -> Option<Change> {
        self.changes.pop_front()
    }
}
