//! The one XDP program that devices are given. It hands each packet to the fast path, and never changes.
//!
//! Some drivers take their link down whenever their program is replaced, so a restart replaces the array's entry.

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::macros::map;
use aya_ebpf::maps::ProgramArray;

use crate::base::kernel::{XdpBuffer, tail_call};

#[map(name = "dispatch")]
static DISPATCH: ProgramArray = ProgramArray::pinned(1, 0);

#[inline(always)]
pub fn run(buffer: XdpBuffer) -> u32 {
    tail_call(buffer, &DISPATCH, 0);
    xdp_action::XDP_PASS
}
