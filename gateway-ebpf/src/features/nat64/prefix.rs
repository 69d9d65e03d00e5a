//! The prefix that stands for IPv4 addresses, which the daemon writes.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::endpoint::Address;
use gateway_common::ipv6::Address6;
use gateway_common::nat64::Prefix;
use gateway_common::settings::Features;

use crate::base::context::Context;
use crate::base::kernel::{is_on, only};
use crate::state::uplink::{self, Uplink};

#[map(name = "nat64")]
static PREFIX: Array<Prefix> = Array::pinned(1, 0);

/// `None` while NAT64 is off.
#[inline(always)]
pub fn prefix() -> Option<&'static Prefix> {
    if is_on(Features::NAT64) { only(&PREFIX) } else { None }
}

#[inline(always)]
pub fn is_in_prefix(address: &Address6) -> bool {
    prefix().is_some_and(|prefix| prefix.contains(address))
}

/// Whether the prefix may stand for this address. Behind another NAT the external one is not global, and
/// yet a hairpin, which never leaves the gateway, comes from it (RFC 6146 §3.8).
#[inline(always)]
pub fn may_embed(cx: &Context, prefix: &Prefix, address: Address) -> bool {
    prefix.may_embed(address)
        || (uplink::is_external(cx, address)
            && Uplink::with(cx, address).public_address() != Address::UNSPECIFIED)
}

/// The source for an error whose real one the prefix cannot stand for: the gateway's outermost address, or else
/// the destination of the packet in error. To drop the error would break path MTU discovery.
#[inline(always)]
pub fn substitute(cx: &Context, prefix: &Prefix, destination: Address) -> Address6 {
    let (public, external) = (Uplink::first(cx).public_address(), Uplink::first(cx).address());
    let outermost = if public == Address::UNSPECIFIED { external } else { public };
    prefix.embed(if prefix.may_embed(outermost) { outermost } else { destination })
}
