//! The ways into the fast path and out of it, which the daemon writes, and the counts of what has taken them.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, PerCpuArray};
use gateway_common::Shared;
use gateway_common::paths::{Entry, EntryKey, Exit, ExitKey, MAX_ENTRIES, Meter};

use crate::base::kernel::{lookup, own_element, table};

#[map(name = "entries")]
static ENTRIES: HashMap<EntryKey, Entry> = table();

#[map(name = "exits")]
static EXITS: HashMap<ExitKey, Exit> = table();

#[map(name = "meters")]
static METERS: PerCpuArray<Meter> = PerCpuArray::pinned(MAX_ENTRIES, 0);

#[inline(always)]
pub fn entry(key: &EntryKey) -> Option<&'static Entry> {
    lookup(&ENTRIES, key)
}

#[inline(always)]
pub fn exit(key: &ExitKey) -> Option<&'static Exit> {
    lookup(&EXITS, key)
}

#[inline(always)]
pub fn count_carried(entry: &Entry, packets: u64) {
    if let Some(meter) = own_element(&METERS, entry.meter.into()) {
        add(&meter.carried, packets);
    }
}

#[inline(always)]
pub fn count_left(entry: &Entry, packets: u64) {
    if let Some(meter) = own_element(&METERS, entry.meter.into()) {
        add(&meter.left, packets);
    }
}

#[inline(always)]
fn add(count: &Shared<u64>, packets: u64) {
    count.set(count.get().wrapping_add(packets));
}
