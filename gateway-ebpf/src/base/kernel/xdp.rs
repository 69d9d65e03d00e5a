//! The helpers and pointers of XDP programs.

use core::ffi::c_void;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::programs::XdpContext;
use zerocopy::FromBytes;

use super::bytes::Bytes;
use super::frame::{Buffer, linear_len};
use super::global_fn::Argument;

/// A packet at an XDP hook.
#[derive(Clone, Copy)]
pub struct XdpBuffer(*mut xdp_md);

// SAFETY: the pointer is the running program's context, and the bounds are those in it.
unsafe impl Buffer for XdpBuffer {
    #[inline(always)]
    fn context(self) -> *mut c_void {
        self.0.cast()
    }

    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        // SAFETY: the context is valid while the program runs. A helper may have changed the two words.
        unsafe {
            let (start, end) = (&raw const (*self.0).data, &raw const (*self.0).data_end);
            (start.read_volatile() as usize, end.read_volatile() as usize)
        }
    }

    #[inline(always)]
    fn whole_len(self) -> usize {
        // SAFETY: the helper takes the context.
        unsafe { helpers::bpf_xdp_get_buff_len(self.0) as usize }
    }
}

/// Offsets count from the link header on. The fast path reads a [`Frame`](super::Frame) instead, which needs no helper.
impl Bytes for XdpBuffer {
    #[inline(always)]
    fn load<T: FromBytes>(&self, offset: usize) -> Option<T> {
        let mut value = T::new_zeroed();
        self.load_into(offset, &mut value).then_some(value)
    }

    #[inline(always)]
    fn load_into<T: FromBytes>(&self, offset: usize, value: &mut T) -> bool {
        // SAFETY: `value` has that many bytes, and any bytes are a `T`.
        unsafe { self.load_raw(offset, (&raw mut *value).cast(), size_of::<T>() as u32) }
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.whole_len()
    }
}

impl XdpBuffer {
    /// # Safety
    /// `len` bytes may be written to `to`.
    #[inline(always)]
    pub(super) unsafe fn load_raw(self, offset: usize, to: *mut c_void, len: u32) -> bool {
        // SAFETY: the caller's promise.
        unsafe { helpers::bpf_xdp_load_bytes(self.0, offset as u32, to, len) == 0 }
    }

    #[inline(always)]
    pub fn of(context: &XdpContext) -> Self {
        Self(context.ctx)
    }

    /// The index of the device that has received the packet.
    #[inline(always)]
    pub fn device(self) -> u32 {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0).ingress_ifindex }
    }

    /// Whether part of the packet lies in further buffers.
    #[inline(always)]
    pub fn has_frags(self) -> bool {
        self.whole_len() != linear_len(self)
    }

    /// Takes `change` bytes from the packet's start, or adds them if it is negative. A failure changes nothing.
    #[inline(always)]
    pub fn move_start(self, change: i32) -> Option<()> {
        // SAFETY: the helper takes the context and a number, and no reference into the packet exists.
        unsafe { helpers::bpf_xdp_adjust_head(self.0, change) == 0 }.then_some(())
    }
}

impl Argument for XdpBuffer {
    type Raw = *mut xdp_md;

    #[inline(always)]
    fn into_raw(self) -> Self::Raw {
        self.0
    }

    #[inline(always)]
    unsafe fn from_raw(raw: Self::Raw) -> Option<Self> {
        Some(Self(raw))
    }
}
