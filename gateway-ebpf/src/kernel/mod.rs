//! The kernel boundary: every helper call, atomic instruction and raw pointer.

mod frame;
mod route;
mod skb;

use core::intrinsics::{AtomicOrdering, atomic_cxchg, atomic_xadd};

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::maps::{Array, HashMap, LruHashMap};
use gateway_common::Shared;
use gateway_common::session::Traffic;
use gateway_common::settings::Features;

pub use self::frame::{Frame, Route, with_own};
pub use self::route::Exit;
pub use self::skb::Skb;

/// The error of an insert whose key exists.
pub const EXISTS: i32 = -17;

/// The daemon sets it when it loads the programs.
#[unsafe(no_mangle)]
static FEATURES: u32 = 0;

/// Whether any of these is on. The verifier knows the answer, and removes the branch that is not taken.
#[inline(always)]
pub fn is_on(features: Features) -> bool {
    // SAFETY: it is a static. The volatile read keeps the compiler from using the initial value.
    Features(unsafe { (&raw const FEATURES).read_volatile() }).any(features)
}

/// The TC action that has this interface receive the packet.
#[inline(always)]
pub fn receive_on(index: u32) -> i32 {
    // SAFETY: the helper takes only numbers.
    unsafe { helpers::bpf_redirect(index, BPF_F_INGRESS.into()) as i32 }
}

pub fn jiffies() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { helpers::bpf_jiffies64() }
}

/// Nanoseconds of `CLOCK_BOOTTIME`.
pub fn boot_time() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { helpers::bpf_ktime_get_boot_ns() }
}

pub fn random() -> u32 {
    // SAFETY: the helper takes nothing.
    unsafe { helpers::bpf_get_prandom_u32() }
}

/// Stores `new` if the word is still `old`, and says whether it did.
#[inline(always)]
pub fn compare_and_swap<T: Copy + Ord>(word: &Shared<T>, old: T, new: T) -> bool {
    const ORDER: AtomicOrdering = AtomicOrdering::SeqCst;
    // SAFETY: the pointer comes from a live, aligned cell, and only integers compile.
    unsafe { atomic_cxchg::<T, ORDER, ORDER>(word.as_ptr(), old, new).1 }
}

#[inline(always)]
pub fn atomic_or(word: &Shared<u32>, bits: u32) {
    // SAFETY: the pointer comes from a live, aligned cell.
    unsafe { core::intrinsics::atomic_or::<u32, u32, { AtomicOrdering::SeqCst }>(word.as_ptr(), bits) };
}

#[inline(always)]
pub fn atomic_add<T: Copy + Ord>(word: &Shared<T>, amount: T) {
    // SAFETY: the pointer comes from a live, aligned cell, and only integers compile.
    unsafe { atomic_xadd::<T, T, { AtomicOrdering::SeqCst }>(word.as_ptr(), amount) };
}

#[inline(always)]
pub fn add_traffic(traffic: &Traffic, packets: u64, bytes: u64) {
    atomic_add(&traffic.packets, packets);
    atomic_add(&traffic.bytes, bytes);
}

/// Returns the word, and leaves zero.
#[inline(always)]
pub fn take(word: &Shared<u32>) -> u32 {
    // SAFETY: the pointer comes from a live, aligned cell.
    unsafe { core::intrinsics::atomic_xchg::<u32, { AtomicOrdering::SeqCst }>(word.as_ptr(), 0) }
}

/// Adds to the word, and returns what it was.
#[inline(always)]
pub fn fetch_add<T: Copy + Ord>(word: &Shared<T>, amount: T) -> T {
    // SAFETY: the pointer comes from a live, aligned cell, and only integers compile.
    unsafe { atomic_xadd::<T, T, { AtomicOrdering::SeqCst }>(word.as_ptr(), amount) }
}

#[inline(always)]
pub fn lookup_recent<K, V>(map: &'static LruHashMap<K, V>, key: &K) -> Option<&'static V> {
    // SAFETY: as for `lookup`.
    unsafe { map.get(key) }
}

#[inline(always)]
pub fn lookup<K, V>(map: &'static HashMap<K, V>, key: &K) -> Option<&'static V> {
    // SAFETY: while a program runs, a removed element's memory is reused only for another element of the
    // same size. Every bit pattern is a value, and the words that change are `Shared`.
    unsafe { map.get(key) }
}

#[inline(always)]
pub fn only<V>(map: &'static Array<V>) -> Option<&'static V> {
    map.get(0)
}

/// Calls `step` with 0, 1, 2 and so on, at most `limit` times, while it returns true.
///
/// The verifier would follow a plain loop round by round, and give up.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> bool>(limit: u32, mut step: F) {
    extern "C" fn call<F: FnMut(u32) -> bool>(round: u64, step: &mut F) -> u64 {
        u64::from(!step(round as u32))
    }
    // SAFETY: the helper calls `call` with the pointer to `step`, and only before it returns.
    unsafe { helpers::bpf_loop(limit, call::<F> as *mut _, (&raw mut step).cast(), 0) };
}

/// Calls `visit` with each entry while it returns true. It may remove entries.
#[inline(always)]
pub fn for_each<K: Copy, V, F: FnMut(&K, &V) -> bool>(map: &'static HashMap<K, V>, mut visit: F) {
    extern "C" fn call<K: Copy, V, F: FnMut(&K, &V) -> bool>(
        _map: usize,
        key: &K,
        value: &V,
        visit: &mut F,
    ) -> u64 {
        // A copy, which outlasts the entry.
        u64::from(!visit(&{ *key }, value))
    }
    let (map, visit) = (core::ptr::from_ref(map).cast_mut().cast(), (&raw mut visit).cast());
    // SAFETY: a map's address is that of its definition. The helper calls `call` with one of its entries
    // and the pointer to `visit`, and only before it returns.
    unsafe { helpers::bpf_for_each_map_elem(map, call::<K, V, F> as *mut _, visit, 0) };
}

/// The contents of a packet.
pub trait Bytes {
    /// `T` is made of integers.
    fn load<T: Copy>(&self, offset: usize) -> Option<T>;
    /// The same without a second copy on the stack.
    fn load_into<T: Copy>(&self, offset: usize, value: &mut T) -> bool;
    fn len(&self) -> usize;
}

/// The same number, of which the compiler knows nothing. So it keeps a check that the verifier needs.
#[inline(always)]
pub fn opaque(number: u64) -> u64 {
    // SAFETY: it is a local.
    unsafe { (&raw const number).read_volatile() }
}

/// The one bounds check for direct packet access.
///
/// Fields are accessed whole, at whatever alignment they have: eBPF allows that in packets.
#[inline(always)]
fn within<T>(start: usize, end: usize, offset: usize) -> Option<*mut T> {
    (start + offset + size_of::<T>() <= end).then_some((start + offset) as *mut T)
}
