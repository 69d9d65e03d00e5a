//! Atomic instructions on the words that CPUs share.

use core::intrinsics::{AtomicOrdering, atomic_cxchg, atomic_xadd};

use gateway_common::Shared;
use gateway_common::session::Traffic;

use super::helpers::opaque;

/// Stores `new` if the word is still `old`, and says whether it did.
#[inline(always)]
pub fn compare_and_swap<T: Copy + Ord>(word: &Shared<T>, old: T, new: T) -> bool {
    const ORDER: AtomicOrdering = AtomicOrdering::SeqCst;
    // SAFETY: the pointer comes from a live, aligned cell, and only integers compile.
    unsafe { atomic_cxchg::<T, ORDER, ORDER>(word.as_ptr(), old, new).1 }
}

#[inline(always)]
pub fn atomic_or(word: &Shared<u32>, bits: u32) {
    fetch_or(word, bits);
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

#[inline(always)]
pub fn atomic_and(word: &Shared<u32>, bits: u32) {
    fetch_and(word, bits);
}

/// Sets these bits, and returns what the word was.
#[inline(always)]
pub fn fetch_or(word: &Shared<u32>, bits: u32) -> u32 {
    // SAFETY: the pointer comes from a live, aligned cell.
    unsafe { core::intrinsics::atomic_or::<u32, u32, { AtomicOrdering::SeqCst }>(word.as_ptr(), bits) }
}

/// Keeps only these bits, and returns what the word was.
#[inline(always)]
pub fn fetch_and(word: &Shared<u32>, bits: u32) -> u32 {
    // SAFETY: the pointer comes from a live, aligned cell.
    unsafe { core::intrinsics::atomic_and::<u32, u32, { AtomicOrdering::SeqCst }>(word.as_ptr(), bits) }
}

/// Adds to the word, and returns what it was.
#[inline(always)]
pub fn fetch_add<T: Copy + Ord>(word: &Shared<T>, amount: T) -> T {
    // SAFETY: the pointer comes from a live, aligned cell, and only integers compile.
    unsafe { atomic_xadd::<T, T, { AtomicOrdering::SeqCst }>(word.as_ptr(), amount) }
}

/// Keeps every load before this one ahead of every load after it, on processors such as arm64 that would reorder them.
///
/// eBPF has no instruction for that alone, but one that changes a word and fetches it is a full barrier. The word
/// keeps its value.
#[inline(always)]
pub fn barrier(word: &Shared<u32>) {
    add_in_order(word, opaque(0) as u32);
}

/// Adds to the word, as a full [`barrier`]. The compiler would drop the fetch if nothing used its result.
#[inline(always)]
pub fn add_in_order(word: &Shared<u32>, amount: u32) {
    opaque(fetch_add(word, amount).into());
}
