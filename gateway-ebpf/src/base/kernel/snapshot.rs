//! Copies a packet of any length into a ring, by way of a [`Snapshot`].

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::maps::RingBuf;
use gateway_common::Shared;
use gateway_common::capture::{Header, LONGEST_PACKET, Snapshot};

use super::bytes::Bytes;
use super::skb::{Skb, bounded};
use super::xdp::XdpBuffer;

/// A packet that can be copied whole, whatever buffers it lies in.
pub trait Copyable: Bytes {
    /// Copies the packet's first `len` bytes to the start of `buffer`, if they fit.
    fn copy_start(&self, buffer: &Shared<[u8; LONGEST_PACKET]>, len: u32) -> bool;
}

impl Copyable for Skb {
    #[inline(always)]
    fn copy_start(&self, buffer: &Shared<[u8; LONGEST_PACKET]>, len: u32) -> bool {
        self.copy_out(0, buffer, len)
    }
}

impl Copyable for XdpBuffer {
    #[inline(always)]
    fn copy_start(&self, buffer: &Shared<[u8; LONGEST_PACKET]>, len: u32) -> bool {
        // SAFETY: the buffer has room for `len` bytes.
        bounded::<LONGEST_PACKET>(len)
            .is_some_and(|len| unsafe { self.load_raw(0, buffer.as_ptr().cast(), len) })
    }
}

/// Puts the snapshot's header and its bytes in `ring`. False if there is no room. The reader polls, so nobody is woken.
#[inline(always)]
pub fn submit(snapshot: &Snapshot, ring: &RingBuf) -> bool {
    bounded::<LONGEST_PACKET>(snapshot.header.kept.get()).is_some_and(|kept| {
        let (ring, from) =
            (core::ptr::from_ref(ring).cast_mut().cast(), (&raw const snapshot.header).cast_mut());
        let len = size_of::<Header>() as u64 + u64::from(kept);
        // SAFETY: a map's address is that of its definition. The helper only reads, and the bytes follow the header.
        unsafe { helpers::bpf_ringbuf_output(ring, from.cast(), len, BPF_RB_NO_WAKEUP.into()) == 0 }
    })
}
