//! A changed configuration, and closing the mappings that it forbids.

use std::collections::BTreeSet;
use std::time::Instant;

use super::{MappingId, Owner, Policy, Refusal, Release, Step, Table};
use crate::config::Config;

#[derive(Default)]
pub struct Review {
    next_policy: Option<Policy>,
    /// Mappings that had an operation under way when the policy changed.
    postponed: BTreeSet<MappingId>,
}

impl Table {
    pub fn reconfigure(&mut self, config: &Config, now: Instant) {
        self.review.next_policy = Some(Policy::new(config));
        self.set_forwards(&config.forward, now);
    }
}

impl Step<'_> {
    /// Puts the next policy in force, if there is one.
    pub(super) fn adopt_policy(&mut self) {
        let Some(mut policy) = self.table.review.next_policy.take() else { return };
        policy.own_addresses = std::mem::take(&mut self.table.policy.own_addresses);
        let redivided = std::mem::replace(&mut self.table.policy, policy).pool != self.table.policy.pool;
        self.table.review.postponed = self.table.pending.ids().collect();
        let ids = Vec::from_iter(self.table.iter().map(|mapping| mapping.id));
        ids.iter().for_each(|&id| self.close_if_forbidden(id));
        if redivided {
            self.reseat(&ids);
        }
    }

    pub(super) fn review_if_postponed(&mut self, id: MappingId) {
        if self.table.review.postponed.remove(&id) {
            self.close_if_forbidden(id);
            self.reseat(&[id]);
        }
    }

    fn close_if_forbidden(&mut self, id: MappingId) {
        let Some(mapping) = self.table.get(id).filter(|it| !self.table.is_still_wanted(it)) else { return };
        if self.table.pending.stage(id).is_some() {
            self.table.review.postponed.insert(id);
        } else if mapping.owner == Owner::Static {
            self.retire(id, Release::Cut);
        } else {
            self.give_up(id, Refusal::Policy, Release::Cut);
        }
    }
}
