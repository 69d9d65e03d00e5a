//! Counts the redirects that a device refuses. XDP itself never learns of them, but the kernel's tracepoints do.
//!
//! Those tracepoints report the redirects of every program on the machine. A CPU sends the frames that it has
//! redirected before it does anything else, so a report is about this gateway only while some of its frames are pending.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, PerCpuArray};
use gateway_common::Shared;
use zerocopy::{FromBytes, IntoBytes};

use crate::base::kernel::{atomic_add, lookup, own_element, table};

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Pending {
    frames: Shared<u32>,
    /// The device that the last of them is for.
    target: Shared<u32>,
}

#[map(name = "pending_redirects")]
static PENDING: PerCpuArray<Pending> = PerCpuArray::with_max_entries(1, 0);

/// By device. The daemon makes the entries.
#[map(name = "refusals")]
static REFUSALS: HashMap<u32, Shared<u64>> = table();

/// For a frame that is about to be redirected.
#[inline(always)]
pub fn expect(target: u32) {
    if let Some(pending) = own_element(&PENDING, 0) {
        pending.frames.set(pending.frames.get().saturating_add(1));
        pending.target.set(target);
    }
}

/// For the kernel's report of so many frames. With several targets pending, the last may be blamed for another; it
/// then leaves XDP too, which costs speed alone.
#[inline(always)]
pub fn settle(frames: u32, is_refused: bool) -> Option<()> {
    let pending = own_element(&PENDING, 0).filter(|pending| pending.frames.get() != 0)?;
    pending.frames.set(pending.frames.get().saturating_sub(frames));
    is_refused.then_some(())?;
    lookup(&REFUSALS, &pending.target.get()).map(|count| atomic_add(count, frames.into()))
}
