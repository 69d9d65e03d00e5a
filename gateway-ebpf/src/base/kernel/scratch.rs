//! Working memory for values that are too large for the stack.

use core::cell::UnsafeCell;

use aya_ebpf::maps::PerCpuArray;
use gateway_common::counters::DropReason;
use gateway_common::{Plain, Shared};

/// One value on each CPU, which is lent to one borrower at a time.
#[repr(C)]
pub struct Scratch<T> {
    is_lent: Shared<u64>,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through `with_scratch`, which takes a map that gives each CPU its own copy.
unsafe impl<T> Sync for Scratch<T> {}

/// Lends this CPU's value to `run`. It holds whatever the last borrower left. `None` if it is lent already.
#[inline(always)]
pub fn with_scratch<T: Plain, R>(
    map: &'static PerCpuArray<Scratch<T>>,
    run: impl FnOnce(&mut T) -> Option<R>,
) -> Option<R> {
    let scratch = map.get(0).filter(|scratch| scratch.is_lent.get() == 0)?;
    scratch.is_lent.set(1);
    // SAFETY: any bytes are a `T`, and the flag keeps out a second borrower, be it `run` itself or a program
    // that interrupts it. No other CPU has this copy, and a program does not move between CPUs.
    let result = run(unsafe { &mut *scratch.value.get() });
    scratch.is_lent.set(0);
    result
}

/// Lends `decide` a value of all zeros. A packet that finds it lent is dropped, so this is for code that neither calls
/// nor can be interrupted by another borrower.
#[inline(always)]
pub fn with_blank<T: Plain, E: From<DropReason>>(
    map: &'static PerCpuArray<Scratch<T>>,
    decide: impl FnOnce(&mut T) -> Result<(), E>,
) -> Result<(), E> {
    let verdict = with_scratch(
        map,
        #[inline(always)]
        |value| {
            value.zero();
            Some(decide(value))
        },
    );
    verdict.unwrap_or(Err(DropReason::Congestion.into()))
}
