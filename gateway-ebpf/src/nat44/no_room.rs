//! Tells a subscriber that its flow finds no room, by "host unreachable" (RFC 6888 REQ-11).

use gateway_common::counters::DropReason;
use gateway_common::icmp64::Error;

use crate::base::context::Context;
use crate::base::kernel::{ETHER_TYPE, ETHER_TYPE_IPV4, ETHERNET_LEN, Skb};
use crate::net::icmp_error::{Cause, Permit};
use crate::net::ipv4::{Headers, IPV4_LEN, TCP_LEN};
use crate::state::uplink::Uplink;

const HOST_UNREACHABLE: Error = Error::new(3, 1, 0);
/// An IP and a TCP header. The kernel does not cut a packet short of a checksum that a device has yet to finish.
const QUOTE_LEN: usize = IPV4_LEN + TCP_LEN;

#[inline(always)]
pub fn is_owed(reason: DropReason) -> bool {
    reason.is_lack_of_room() || reason == DropReason::PortsExhausted
}

global_fn!(
    /// Turns a packet that was about to leave by the WAN into the error, and says whether it did.
    pub fn answer(cx: &Context, skb: &Skb) -> bool {
        skb.is_forwarded() && build(cx, skb).is_some()
    }
);

#[inline(always)]
fn build(cx: &Context, skb: &Skb) -> Option<()> {
    let (permit, mut dropped) = (Permit::take(cx, Cause::NoRoom)?, Headers::default());
    dropped.read(skb, Uplink::of(cx).header_len()).ok()?;
    // No error is sent about a later fragment (RFC 1122 §3.2.2).
    (dropped.ip.fragment_offset() == 0 && (dropped.start() != 0 || skb.grow_head(ETHERNET_LEN)))
        .then_some(())?;
    skb.resize(ETHERNET_LEN + QUOTE_LEN)?;
    skb.store(ETHER_TYPE, &ETHER_TYPE_IPV4)?;
    permit.build_ipv4(
        skb,
        (ETHERNET_LEN, QUOTE_LEN),
        (Uplink::of(cx).address(), dropped.ip.source),
        &HOST_UNREACHABLE,
    )
}
