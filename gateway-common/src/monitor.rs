//! What the programs say of a dropped packet, while `portgate monitor` runs.

use zerocopy::{FromBytes, IntoBytes};

/// A power of two, and a multiple of every page size.
pub const RING_BYTES: u32 = 256 << 10;
/// Enough for the ports of a packet in a tunnel, behind some options.
pub const HEAD_LEN: usize = 144;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Sample {
    /// A [`DropReason`](crate::counters::DropReason).
    pub reason: u32,
    /// The index of the interface whose hook dropped it.
    pub interface: u32,
    /// The whole packet's length and its first bytes, from the link's header on.
    pub len: u32,
    pub head: [u8; HEAD_LEN],
}

impl Default for Sample {
    fn default() -> Self {
        Self { reason: 0, interface: 0, len: 0, head: [0; HEAD_LEN] }
    }
}

impl Sample {
    /// Without the rest of the array, which is left from an earlier sample.
    pub fn head(&self) -> &[u8] {
        self.head.get(..self.len as usize).unwrap_or(&self.head)
    }
}
