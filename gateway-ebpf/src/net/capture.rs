//! Copies packets for `portgate capture`. The programs are loaded with this code only while one runs.
//!
//! The fast path learns only after its rewrite whether it carries a packet. So it holds the arrival in its CPU's snapshot,
//! and submits that once the packet is sent. A packet that it leaves is captured by the slow path.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, RingBuf};
use gateway_common::capture::{LONGEST_PACKET, Prefilter, Snapshot, Tap};

use crate::base::kernel::{self, Copyable, XdpBuffer, boot_time, cpu, element, only};

/// The daemon sizes and pins these three maps for as long as a capture runs.
#[map(name = "capture_ring")]
static RING: RingBuf = RingBuf::with_byte_size(1, 0);

#[map(name = "capture_filter")]
static PREFILTER: Array<Prefilter> = Array::with_max_entries(1, 0);

/// By CPU. A per-CPU map cannot have values this large.
#[map(name = "snapshots")]
static SNAPSHOTS: Array<Snapshot> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn prefilter() -> Option<&'static Prefilter> {
    only(&PREFILTER)
}

/// Copies the packet to this CPU's snapshot if it `is_wanted`, and empties the snapshot otherwise.
#[inline(always)]
pub fn hold(packet: &impl Copyable, interface: u32, tap: Tap, is_wanted: bool) -> Option<()> {
    let (Snapshot { header, bytes, .. }, len) = (element(&SNAPSHOTS, cpu())?, packet.len() as u32);
    let kept = if is_wanted { len.min(prefilter()?.snap_len).min(LONGEST_PACKET as u32) } else { 0 };
    header.kept.set(0);
    packet.copy_start(bytes, kept).then_some(())?;
    header.time.set(boot_time());
    header.interface.set(interface);
    header.tap.set(tap);
    header.len.set(len);
    header.kept.set(kept);
    Some(())
}

global_fn!(
    /// Submits the packet that this CPU holds, and says whether there was one.
    pub fn submit() -> bool {
        let Some(snapshot) = element(&SNAPSHOTS, cpu()).filter(|snapshot| snapshot.header.kept.get() != 0)
        else {
            return false;
        };
        if !kernel::submit(snapshot, &RING) {
            snapshot.lost.set(snapshot.lost.get().wrapping_add(1));
        }
        true
    }
);

global_fn!(
    /// Submits both sides of a packet that XDP sends. No egress hook will see it.
    pub fn submit_both_sides(buffer: XdpBuffer, interface: u32, tap: Tap) {
        if submit() {
            hold(&buffer, interface, tap, true);
            submit();
        }
    }
);
