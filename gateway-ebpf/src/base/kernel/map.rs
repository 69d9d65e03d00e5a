//! Access to maps. Keys and values are [`Plain`], so no padding is hashed, and any bytes are a valid value.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::maps::{Array, HashMap, LruHashMap, PerCpuArray};
use gateway_common::Plain;

/// The error of an insert whose key exists.
pub const EXISTS: i32 = -17;

/// A pinned hash map, which the daemon sizes. It takes memory as entries come, so a quiet gateway stays small.
pub const fn table<K: Plain, V: Plain>() -> HashMap<K, V> {
    HashMap::pinned(1, BPF_F_NO_PREALLOC)
}

#[inline(always)]
pub fn lookup_recent<K: Plain, V: Plain>(map: &'static LruHashMap<K, V>, key: &K) -> Option<&'static V> {
    // SAFETY: as for `lookup`.
    unsafe { map.get(key) }
}

#[inline(always)]
pub fn lookup<K: Plain, V: Plain>(map: &'static HashMap<K, V>, key: &K) -> Option<&'static V> {
    // SAFETY: while a program runs, a removed element's memory is reused only for another element of the
    // same size. Every bit pattern is a value, and the words that change are `Shared`.
    unsafe { map.get(key) }
}

#[inline(always)]
pub fn only<V: Plain>(map: &'static Array<V>) -> Option<&'static V> {
    map.get(0)
}

/// Calls `visit` with each entry while it returns true. It may remove entries.
#[inline(always)]
pub fn for_each<K: Plain + Copy, V: Plain, F: FnMut(&K, &V) -> bool>(
    map: &'static HashMap<K, V>,
    mut visit: F,
) {
    extern "C" fn call<K: Copy, V, F: FnMut(&K, &V) -> bool>(
        _map: usize,
        key: &K,
        value: &V,
        visit: &mut F,
    ) -> u64 {
        // The key is copied, because `visit` may remove its entry.
        u64::from(!visit(&{ *key }, value))
    }
    let (map, visit) = (core::ptr::from_ref(map).cast_mut().cast(), (&raw mut visit).cast());
    // SAFETY: a map's address is that of its definition. The helper calls `call` with one of its entries
    // and the pointer to `visit`, and only before it returns.
    unsafe { helpers::bpf_for_each_map_elem(map, call::<K, V, F> as *mut _, visit, 0) };
}

#[inline(always)]
pub fn element<V: Plain>(map: &'static Array<V>, index: u32) -> Option<&'static V> {
    map.get(index)
}

/// This CPU's copy of an element.
#[inline(always)]
pub fn own_element<V: Plain>(map: &'static PerCpuArray<V>, index: u32) -> Option<&'static V> {
    map.get(index)
}
