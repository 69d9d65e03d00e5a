//! The helpers and pointers of XDP programs.

use core::ffi::c_void;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::programs::XdpContext;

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

impl XdpBuffer {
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
