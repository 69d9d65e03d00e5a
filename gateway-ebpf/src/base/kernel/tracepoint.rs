//! The arguments of a raw tracepoint.

use aya_ebpf::EbpfContext;
use aya_ebpf::programs::RawTracePointContext;

/// The argument at `PLACE`, which the tracepoint declares as an `int`.
#[inline(always)]
pub fn int_argument<const PLACE: usize>(context: &RawTracePointContext) -> i32 {
    // SAFETY: the context is an array of the arguments, and the kernel attaches no program that reads past its end.
    unsafe { context.as_ptr().cast::<u64>().add(PLACE).read() as i32 }
}
