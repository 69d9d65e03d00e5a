//! Switches all hooks to the resized tables at one moment.
//!
//! The kernel replaces one hook's program at a time, and meanwhile two hooks would use different tables. So the last
//! programs to use the old tables have a gate. Once the daemon closes it, each packet waits for the runs that are
//! still inside, and is then passed to its hook's successor.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, ProgramArray};
use gateway_common::Shared;
use gateway_common::resize::{GATE_CLOSED, Successor};
use gateway_common::settings::Features;

use crate::base::kernel::{Skb, atomic_add, fetch_add, fetch_or, is_on, only, repeat, tail_call};

/// A run inside takes microseconds, unless its CPU is held up. This many rounds wait some milliseconds for that.
const LONGEST_WAIT: u32 = 1 << 22;

/// The daemon pins both maps for as long as a resize lasts.
#[map(name = "gate")]
static GATE: Array<Shared<u32>> = Array::with_max_entries(1, 0);

#[map(name = "successors")]
static SUCCESSORS: ProgramArray = ProgramArray::with_max_entries(Successor::COUNT, 0);

/// Whether this run may use the tables. If so, it must call [`leave`] at its end.
#[inline(always)]
pub fn enter() -> bool {
    if !is_on(Features::GATE) {
        return true;
    }
    let Some(gate) = only(&GATE).filter(|gate| gate.get() & GATE_CLOSED == 0) else { return false };
    let is_open = fetch_add(gate, 1) & GATE_CLOSED == 0;
    if !is_open {
        atomic_add(gate, u32::MAX);
    }
    is_open
}

#[inline(always)]
pub fn is_closed() -> bool {
    is_on(Features::GATE) && only(&GATE).is_some_and(|gate| gate.get() & GATE_CLOSED != 0)
}

#[inline(always)]
pub fn leave() {
    if is_on(Features::GATE)
        && let Some(gate) = only(&GATE)
    {
        atomic_add(gate, u32::MAX);
    }
}

/// Passes the packet on. It returns only if the hook has no successor.
#[inline(always)]
pub fn pass_on(skb: &Skb, successor: Successor) {
    wait();
    tail_call(skb, &SUCCESSORS, successor as u32);
}

global_fn!(
    fn wait() {
        repeat(
            LONGEST_WAIT,
            #[inline(always)]
            |_| only(&GATE).is_some_and(|gate| gate.get() != GATE_CLOSED),
        );
    }
);

/// Returns how many runs are still inside.
#[inline(always)]
pub fn close() -> u32 {
    only(&GATE).map_or(0, |gate| fetch_or(gate, GATE_CLOSED) & !GATE_CLOSED)
}
