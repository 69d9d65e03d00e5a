//! The kernel has one entry for an IPv6 endpoint, which all of its pinholes share.

use std::time::Instant;

use super::kernel::Entry;
use crate::net::Filter;
use crate::table::model::{Mapping, MappingId, Refusal, Target, bounded};
use crate::table::state::{Key, Stage, State};

/// The peers that a shared entry admits, and its deadline.
pub type Terms = (Vec<Filter>, Option<Instant>);

/// The terms of the entry of `pinhole`, `with` that pinhole or without it. `None` if the entry is not shared.
pub fn shared_terms(
    state: &State,
    entry: &Entry<'_>,
    pinhole: &Mapping,
    with: bool,
    now: Instant,
) -> Result<Option<Terms>, Refusal> {
    if entry.target != Target::Pinhole || entry.remote.is_some() {
        return Ok(None);
    }
    let mut sharing = beside(state, entry, pinhole.id, now);
    if sharing.is_empty() {
        return Ok(None);
    }
    sharing.extend((with && pinhole.enabled).then_some(pinhole));
    // The filters must fit even once a pinhole that admits everyone has gone.
    let filtered = Vec::from_iter(sharing.iter().copied().filter(|it| !it.filters.is_empty()));
    bounded(union(&filtered).0)?;
    Ok(Some(union(&sharing)))
}

/// The pinholes in force on the entry's endpoint, but for one.
fn beside<'a>(state: &'a State, entry: &Entry<'_>, except: MappingId, now: Instant) -> Vec<&'a Mapping> {
    let busy = state.pending.holder(Key::Internal(entry.protocol, entry.internal));
    let storing = busy.and_then(|id| state.pending.get(id)).filter(|it| it.stage == Stage::StoringMapping);
    let storing = storing.map(|operation| &operation.mapping);
    let settled = state.index.of_internal(entry.protocol, entry.internal);
    let all = settled.filter(|it| storing.is_none_or(|newer| newer.id != it.id)).chain(storing);
    all.filter(|it| it.id != except && it.target == Target::Pinhole && it.remote().is_none())
        .filter(|it| it.enabled && it.expires.is_none_or(|at| at > now))
        .collect()
}

/// The peers that any of the pinholes admits, and until when it stays so. Without the daemon, the entry
/// thus closes too early for some rather than too late for any.
fn union(pinholes: &[&Mapping]) -> Terms {
    let last_end = |admits: &dyn Fn(&Mapping) -> bool| {
        let ends: Option<Vec<_>> = pinholes.iter().filter(|it| admits(it)).map(|it| it.expires).collect();
        ends?.into_iter().max()
    };
    if pinholes.iter().any(|it| it.filters.is_empty()) {
        return (Vec::new(), last_end(&|it| it.filters.is_empty()));
    }
    let mut filters: Vec<_> = pinholes.iter().flat_map(|it| it.filters.iter().copied()).collect();
    filters.sort_unstable();
    filters.dedup();
    let deadline = filters.iter().filter_map(|filter| last_end(&|it| it.filters.contains(filter))).min();
    (filters, deadline)
}
