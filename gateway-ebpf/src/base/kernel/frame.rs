//! The helpers and pointers of XDP programs.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_SUCCESS, xdp_md};
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::XdpContext;
use gateway_common::endpoint::Address;
use gateway_common::ipv6::Address6;
use zerocopy::{FromBytes, IntoBytes};

use super::bytes::{Bytes, within};
use super::helpers::opaque;
use super::route::{FibQuery, Route};
use super::scratch::{Scratch, with_scratch};

/// XDP's stack has no room for a query.
#[map(name = "route_query")]
static QUERY: PerCpuArray<Scratch<FibQuery>> = PerCpuArray::with_max_entries(1, 0);

/// The kernel's handle on a packet at an XDP hook. Unlike a [`Frame`], it fits in a register.
#[derive(Clone, Copy)]
pub struct XdpBuffer(*mut xdp_md);

impl XdpBuffer {
    #[inline(always)]
    pub fn of(context: &XdpContext) -> Self {
        Self(context.ctx)
    }

    #[inline(always)]
    pub fn frame(self) -> Frame {
        let context = XdpContext::new(self.0);
        Frame { start: context.data(), end: context.data_end(), context }
    }

    /// The frame, for a function that is not inlined. The compiler would otherwise read the packet's bounds in
    /// the caller and pass them as 32-bit numbers, which the verifier does not accept as pointers.
    #[inline(always)]
    pub fn frame_in_callee(self) -> Frame {
        Self(opaque(self.0 as u64) as *mut xdp_md).frame()
    }
}

/// A packet at an XDP hook, with its bounds.
pub struct Frame {
    context: XdpContext,
    start: usize,
    end: usize,
}

impl Bytes for Frame {
    #[inline(always)]
    fn load<T: FromBytes>(&self, offset: usize) -> Option<T> {
        // SAFETY: the value is in bounds, and any bytes are a `T`.
        within::<T>(self.start, self.end, offset).map(|value| unsafe { value.read() })
    }

    #[inline(always)]
    fn load_into<T: FromBytes>(&self, offset: usize, value: &mut T) -> bool {
        self.load(offset).map(|loaded| *value = loaded).is_some()
    }

    fn len(&self) -> usize {
        self.end - self.start
    }
}

impl Frame {
    /// Writes within headers that were loaded before, so it cannot miss.
    #[inline(always)]
    pub fn store<T: IntoBytes>(&self, offset: usize, value: T) {
        if let Some(field) = within::<T>(self.start, self.end, offset) {
            // SAFETY: it is in bounds, and no reference into the packet exists.
            unsafe { field.write(value) }
        }
    }

    /// `None` without a route or a neighbour, or if `len` is over the route's MTU.
    #[inline(always)]
    pub fn route(&self, source: Address, destination: Address, len: u16) -> Option<Route> {
        self.look_up(
            #[inline(always)]
            |entry| FibQuery::ipv4(entry, source, destination, len),
        )
    }

    #[inline(always)]
    pub fn route6(&self, source: &Address6, destination: &Address6, len: u16) -> Option<Route> {
        self.look_up(
            #[inline(always)]
            |entry| FibQuery::ipv6(entry, source, destination, len),
        )
    }

    /// The same frame, with offsets that count from `len` bytes further on.
    #[inline(always)]
    pub fn behind(&self, len: usize) -> Self {
        Self { context: XdpContext::new(self.context.ctx), start: self.start + len, end: self.end }
    }

    /// Takes `change` bytes from the frame's start, or adds them if it is negative. A failure changes nothing.
    #[inline(always)]
    pub fn move_start(&mut self, change: i32) -> Option<()> {
        // SAFETY: the helper takes the context and a number. The bounds that it voids are read again.
        unsafe {
            let result = helpers::bpf_xdp_adjust_head(self.context.ctx, change);
            self.start = (&raw const (*self.context.ctx).data).read_volatile() as usize;
            self.end = (&raw const (*self.context.ctx).data_end).read_volatile() as usize;
            (result == 0).then_some(())
        }
    }

    #[inline(always)]
    fn look_up(&self, question: impl FnOnce(u32) -> FibQuery) -> Option<Route> {
        with_scratch(
            &QUERY,
            #[inline(always)]
            |query| {
                *query = question(self.context.ingress_ifindex() as u32);
                // SAFETY: a frame holds the running program's context.
                let found = unsafe { query.ask(self.context.as_ptr()) } == BPF_FIB_LKUP_RET_SUCCESS.into();
                let ([first, middle, last], index) = (query.macs, query.interface);
                // The destination begins in the second half of the middle word, and must come first.
                let join = |earlier: u32, later: u32| earlier >> 16 | later << 16;
                found.then_some(Route {
                    index,
                    macs: [join(middle, last), join(last, first), join(first, middle)],
                })
            },
        )
    }

    #[inline(always)]
    pub fn redirect(&self, index: u32) -> u32 {
        // SAFETY: the helper takes only numbers.
        unsafe { helpers::bpf_redirect(index, 0) as u32 }
    }
}
