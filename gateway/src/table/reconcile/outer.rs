//! Keeps each mapping's outer address in step with its uplink's.

use crate::table::lifecycle::Lifecycle;
use crate::table::model::{MappingId, Release};

pub fn follow_all(lifecycle: &mut Lifecycle) {
    for id in Vec::from_iter(lifecycle.view().iter().map(|mapping| mapping.id)) {
        follow(lifecycle, id);
        lifecycle.touch(id, Release::Cut);
    }
}

/// Lists a settled mapping with today's outer address, which tells its client if that is news.
pub fn follow(lifecycle: &mut Lifecycle, id: MappingId) {
    let view = lifecycle.view();
    let settled = view.get(id).filter(|_| !view.state.pending.is_busy(id));
    if let Some(mapping) = settled.filter(|it| it.outer_address != view.outer_address_of(it)).cloned() {
        lifecycle.update(mapping);
    }
}
