//! The kernel's tracepoints for XDP redirects, whose arguments are in `trace/events/xdp.h`.

use aya_ebpf::programs::RawTracePointContext;

use crate::base::kernel::int_argument;
use crate::fast::refusals;

/// `xdp_devmap_xmit`: a device has been given some frames. One whose queue is merely full reports no error.
#[inline(always)]
pub fn sent(context: &RawTracePointContext) {
    let (sent, dropped, error) =
        (int_argument::<2>(context), int_argument::<3>(context), int_argument::<4>(context));
    refusals::settle(sent.wrapping_add(dropped) as u32, error < 0);
}

/// `xdp_redirect_err`: one frame did not even reach its device.
#[inline(always)]
pub fn failed() {
    refusals::settle(1, true);
}
