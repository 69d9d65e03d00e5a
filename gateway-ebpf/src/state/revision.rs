//! Tells the fast path, without a second hash lookup, that a flow's mapping has not changed.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::Shared;
use gateway_common::endpoint::Endpoint;

use crate::base::context::Context;
use crate::base::kernel::{atomic_add, element};

const REVISION_SLOTS: u32 = 1024;

/// Counts changes to mappings, in slots that few ports share.
#[map(name = "revisions")]
static REVISIONS: Array<Shared<u32>> = Array::pinned(REVISION_SLOTS, 0);

/// A number that changes whenever the mapping of this port does, or the settings do.
#[inline(always)]
pub fn of(cx: &Context, external: &Endpoint) -> u16 {
    (revision_slot(external).map_or(0, Shared::get) as u16).wrapping_add(cx.settings.revision)
}

/// Has the sessions of this port reviewed at their next packet.
#[inline(always)]
pub fn revise(external: &Endpoint) {
    if let Some(slot) = revision_slot(external) {
        atomic_add(slot, 1);
    }
}

#[inline(always)]
fn revision_slot(external: &Endpoint) -> Option<&'static Shared<u32>> {
    element(&REVISIONS, (u32::from(external.port.number()) ^ external.address.0 >> 22) % REVISION_SLOTS)
}
