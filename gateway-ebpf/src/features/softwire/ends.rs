//! The addresses of the tunnel's ends, which the daemon writes.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::dslite::Ends;
use gateway_common::ipv6::Address6;
use gateway_common::settings::Features;

use crate::base::kernel::{Bytes, is_on, only};

/// The offset of the destination in an IPv6 header.
const DESTINATION: usize = 24;

#[map(name = "tunnel")]
static ENDS: Array<Ends> = Array::pinned(1, 0);

/// `None` while DS-Lite is off.
#[inline(always)]
pub fn ends() -> Option<&'static Ends> {
    if is_on(Features::DS_LITE) { only(&ENDS) } else { None }
}

#[inline(always)]
pub fn is_local_end(address: &Address6) -> bool {
    ends().is_some_and(|ends| ends.local == *address)
}

/// Whether the IPv6 packet at `start` is addressed to this end.
#[inline(always)]
pub fn is_for_local_end(bytes: &impl Bytes, start: usize) -> bool {
    bytes.load(start + DESTINATION).is_some_and(|to| is_local_end(&to))
}

/// A B4's AFTR; `None` until both ends of the tunnel are known.
#[inline(always)]
pub fn aftr() -> Option<&'static Address6> {
    ends().filter(|ends| ends.local != Address6::UNSPECIFIED).map(|ends| &ends.remote)
}
