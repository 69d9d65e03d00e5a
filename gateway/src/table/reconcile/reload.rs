//! Takes a changed configuration, and closes the mappings that it forbids.

use std::collections::BTreeSet;
use std::mem;

use super::relocate::{follow_address, reseat};
use crate::table::lifecycle::Lifecycle;
use crate::table::model::{Forward, Mapping, MappingId, Owner, Refusal, Release, Target};
use crate::table::policy::Policy;
use crate::table::view::View;

#[derive(Default)]
pub struct Reload {
    next_policy: Option<Policy>,
    /// The mappings that had an operation under way when the policy changed.
    postponed: BTreeSet<MappingId>,
}

impl Reload {
    pub fn plan(&mut self, policy: Policy) {
        self.next_policy = Some(policy);
    }

    /// Puts the planned policy in the place of `current`, and returns the one that it replaces.
    pub fn swap(&mut self, current: &mut Policy) -> Option<Policy> {
        let mut next = self.next_policy.take()?;
        next.succeed(current);
        Some(mem::replace(current, next))
    }

    /// Holds every mapping to the policy that has replaced `old`.
    pub fn apply(&mut self, lifecycle: &mut Lifecycle, old: &Policy) {
        let view = lifecycle.view();
        self.postponed = view.state.pending.operations().map(|it| it.mapping.id).collect();
        let (ids, redivided) =
            (Vec::from_iter(view.iter().map(|it| it.id)), old.pool() != view.policy.pool());
        ids.iter().for_each(|&id| self.close_if_forbidden(lifecycle, id));
        if redivided {
            reseat(lifecycle, &ids);
        }
        // The uplinks may have changed too.
        for id in ids {
            follow_address(lifecycle, id);
            if lifecycle.view().get(id).is_some() {
                lifecycle.touch(id, Release::Cut);
            }
        }
    }

    pub fn apply_if_postponed(&mut self, lifecycle: &mut Lifecycle, id: MappingId) {
        if self.postponed.remove(&id) {
            self.close_if_forbidden(lifecycle, id);
            reseat(lifecycle, &[id]);
        }
    }

    fn close_if_forbidden(&mut self, lifecycle: &mut Lifecycle, id: MappingId) {
        let view = lifecycle.view();
        let Some(mapping) = view.get(id).filter(|it| !is_still_wanted(view, it)) else { return };
        if view.state.pending.is_busy(id) {
            self.postponed.insert(id);
        } else if mapping.owner.is_static() {
            lifecycle.retire(id, Release::Cut);
        } else {
            lifecycle.give_up(id, Refusal::Policy, Release::Cut);
        }
    }
}

/// Whether today's configuration would grant the mapping.
pub fn is_still_wanted(view: View, mapping: &Mapping) -> bool {
    let view = view.on(mapping.uplink());
    let has_target = match mapping.target {
        Target::Nat { .. } => view.has_nat() || mapping.has_chosen_address,
        Target::Untranslated => !view.has_nat(),
        Target::Pinhole => true,
    };
    has_target
        && !view.bars(Forward::of(mapping))
        && match mapping.owner {
            Owner::Added => view.policy.may_forward_to(mapping.internal.host),
            Owner::Configured => view.state.forwards.includes(mapping),
            Owner::Upnp(_) | Owner::Pcp(_) | Owner::NatPmp => view.policy.allows(mapping),
        }
}
