//! The helpers and pointers of XDP programs.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_SUCCESS, bpf_fib_lookup as FibQuery};
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::XdpContext;
use gateway_common::endpoint::Address;
use gateway_common::ipv6::Address6;

use super::route::{fib_query, fib_query6};
use super::{Bytes, within};

/// A packet at an XDP hook.
pub struct Frame {
    context: XdpContext,
    start: usize,
    end: usize,
}

impl Bytes for Frame {
    #[inline(always)]
    fn load<T: Copy>(&self, offset: usize) -> Option<T> {
        // SAFETY: it is in bounds.
        within::<T>(self.start, self.end, offset).map(|value| unsafe { value.read() })
    }

    #[inline(always)]
    fn load_into<T: Copy>(&self, offset: usize, value: &mut T) -> bool {
        self.load(offset).map(|loaded| *value = loaded).is_some()
    }

    fn len(&self) -> usize {
        self.end - self.start
    }
}

/// XDP's stack has no room for it.
#[aya_ebpf::macros::map(name = "route_query")]
static QUERY: PerCpuArray<FibQuery> = PerCpuArray::with_max_entries(1, 0);

/// Where the kernel would send a packet.
pub struct Route {
    pub index: u32,
    /// Destination, then source.
    pub macs: [u32; 3],
}

impl Frame {
    #[inline(always)]
    pub fn new(context: XdpContext) -> Self {
        Self { start: context.data(), end: context.data_end(), context }
    }

    /// Writes within headers that were loaded before, so it cannot miss.
    #[inline(always)]
    pub fn store<T>(&self, offset: usize, value: T) {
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
            |entry| fib_query(entry, source, destination, len),
        )
    }

    #[inline(always)]
    pub fn route6(&self, source: &Address6, destination: &Address6, len: u16) -> Option<Route> {
        self.look_up(
            #[inline(always)]
            |entry| fib_query6(entry, source, destination, len),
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
    fn look_up(&self, query: impl FnOnce(u32) -> FibQuery) -> Option<Route> {
        with_own(
            &QUERY,
            0,
            #[inline(always)]
            |place| {
                *place = query(self.context.ingress_ifindex() as u32);
                self.ask(place)
            },
        )
    }

    #[inline(always)]
    fn ask(&self, query: &mut FibQuery) -> Option<Route> {
        // SAFETY: the helper is told the query's size. The two MAC addresses lie side by side at its end,
        // four-byte aligned.
        unsafe {
            let size = size_of::<FibQuery>() as i32;
            let result = helpers::bpf_fib_lookup(self.context.as_ptr(), query, size, 0);
            let [s0, s1, s2, d0, d1, d2] = (&raw const query.smac).cast::<[u16; 6]>().read();
            let join = |low: u16, high: u16| u32::from(low) | u32::from(high) << 16;
            (result == BPF_FIB_LKUP_RET_SUCCESS.into())
                .then_some(Route { index: query.ifindex, macs: [join(d0, d1), join(d2, s0), join(s1, s2)] })
        }
    }

    #[inline(always)]
    pub fn redirect(&self, index: u32) -> u32 {
        // SAFETY: the helper takes only numbers.
        unsafe { helpers::bpf_redirect(index, 0) as u32 }
    }
}

/// An element that belongs to this CPU's XDP programs.
#[inline(always)]
pub fn with_own<V, R>(map: &PerCpuArray<V>, index: u32, run: impl FnOnce(&mut V) -> Option<R>) -> Option<R> {
    // SAFETY: the element is this CPU's, and XDP programs do not interrupt each other.
    run(unsafe { &mut *map.get_ptr_mut(index)? })
}
