//! Turns a packet that does not fit the tunnel into "fragmentation needed" (RFC 1191 §4).
//!
//! The kernel would send that itself if the detour had the tunnel's MTU. But it would then fragment inner
//! packets too, which RFC 6333 §5.3 forbids, and each B4 has a path of its own.

use gateway_common::counters::DropReason;
use gateway_common::endpoint::Address;
use gateway_common::icmp64::Error;

use super::tunnel;
use crate::base::context::Context;
use crate::base::kernel::{ETHERNET_LEN, Skb};
use crate::net::icmp_error::{Cause, Permit};
use crate::net::ipv4::Headers;
use crate::net::monitor;
use crate::net::packet::is_icmp_error;

/// The longest IPv4 header and eight bytes more (RFC 792).
const QUOTE_LEN: usize = 68;

/// Whether the sender is to be told that the packet is too big, in place of fragments of the outer one
/// (RFC 2473 §7.2).
#[inline(always)]
pub fn is_owed(skb: &Skb, inner: &Headers, mtu: u32) -> bool {
    let ip = &inner.ip;
    !tunnel::fits(skb, inner, mtu) && !ip.may_fragment() && !ip.is_fragment() && !is_icmp_error(skb, inner)
}

global_fn!(
    /// The packet counts as dropped, and the error goes on in its place.
    pub fn answer(
        cx: &Context,
        skb: &Skb,
        inner: &Headers,
        from: Address,
        mtu: u32,
    ) -> Result<(), DropReason> {
        let permit = Permit::take(cx, Cause::TooBig).ok_or(DropReason::TooBig)?;
        monitor::record_drop(cx, skb, DropReason::TooBig);
        permit
            .build_ipv4(skb, (ETHERNET_LEN, QUOTE_LEN), (from, inner.ip.source), &Error::new(3, 4, mtu))
            .ok_or(DropReason::RewriteFailed)
    }
);
