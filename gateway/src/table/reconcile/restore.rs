//! Brings the stored mappings back after a restart.

use std::collections::BTreeSet;

use super::reload::is_still_wanted;
use super::relocate::{follow_address, reclaim, reseat};
use crate::table::lifecycle::Lifecycle;
use crate::table::model::{Record, Release};

pub fn restore(lifecycle: &mut Lifecycle, records: Vec<Record>) {
    close_strays(lifecycle, &records);
    let mut pooled = Vec::new();
    for Record { mapping, live } in records {
        let (id, mut reclaimed) = (mapping.id, mapping.clone());
        lifecycle.restore(mapping.clone(), live);
        if !live || mapping.expires.is_some_and(|at| at <= lifecycle.now()) {
            continue;
        } else if !is_still_wanted(lifecycle.view(), &mapping) {
            lifecycle.retire(id, Release::Cut);
        } else if lifecycle.view().policy.pool().is_some() && mapping.target.on_nat().is_some() {
            pooled.push(id);
            continue;
        } else if let Err(refusal) = reclaim(&mut lifecycle.ports(), &mut reclaimed) {
            lifecycle.give_up(id, refusal, Release::Drain);
        } else if reclaimed != mapping {
            lifecycle.update(reclaimed);
        }
        follow_address(lifecycle, id);
    }
    reseat(lifecycle, &pooled);
}

/// A crash between the claim and the commit leaves the kernel a mapping that nobody was promised.
fn close_strays(lifecycle: &mut Lifecycle, records: &[Record]) {
    let promised = records.iter().filter(|record| record.live && record.mapping.remote().is_none());
    let stored = BTreeSet::from_iter(promised.flat_map(|Record { mapping, .. }| {
        mapping.pairs().map(|(internal, target)| (mapping.protocol, internal, target))
    }));
    lifecycle.ports().close_strays(|held| stored.contains(held));
}
