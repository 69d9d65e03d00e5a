//! The B4 on the detour. It translates nothing (RFC 6333 §4.2).

use gateway_common::counters::{Counter, DropReason};
use gateway_common::dslite::{AFTR, B4};
use gateway_common::endpoint::Address;
use gateway_common::session::Direction;

use super::ends::aftr;
use super::{passed_flow, too_big, tunnel};
use crate::base::context::Context;
use crate::base::kernel::Skb;
use crate::base::verdict::Stop;
use crate::net::ipv4::Headers;
use crate::net::ipv6::Headers6;
use crate::net::mangling;
use crate::state::usage;

/// For a packet that has left the tunnel.
#[inline(always)]
pub fn from_aftr(cx: &Context, skb: &Skb, outer: &Headers6, inner: &Headers) -> Result<(), DropReason> {
    if aftr().is_none_or(|aftr| *aftr != outer.ip.source) {
        return Err(DropReason::SpoofedSource);
    }
    // The NAT at the far end has admitted the packet.
    if inner.ip.destination != B4.into() {
        cx.admit(skb)?;
    }
    count(skb, inner, inner.ip.destination, Direction::INBOUND);
    tunnel::clamp(cx, skb, inner, &outer.ip.source);
    cx.count(Counter::TranslatedByTc, skb.segments());
    Ok(())
}

/// For a packet that took the default route.
#[inline(always)]
pub fn to_aftr(cx: &Context, skb: &Skb, inner: &Headers) -> Result<(), Stop> {
    let forwarded = inner.ip.source != B4.into();
    if inner.ip.destination.is_multicast_or_broadcast() {
        return Err(Stop::Taken);
    } else if forwarded && !cx.is_connected() {
        return Err(DropReason::Disconnected.into());
    }
    let aftr = aftr().ok_or(DropReason::NoTunnel)?;
    let mtu = tunnel::mtu(cx, skb, aftr);
    if too_big::is_owed(skb, inner, mtu) {
        // The error comes from the AFTR, because the kernel would drop one from its own address.
        return Ok(too_big::answer(cx, skb, inner, AFTR.into(), mtu)?);
    } else if forwarded && !mangling::is_mangled(cx, skb, inner.start()) {
        passed_flow::note_outbound(cx, skb, inner);
    }
    cx.count(Counter::TranslatedByTc, skb.segments());
    count(skb, inner, inner.ip.source, Direction::OUTBOUND);
    tunnel::enter(cx, skb, inner, aftr, mtu)
}

#[inline(always)]
fn count(skb: &Skb, inner: &Headers, host: Address, direction: Direction) {
    usage::count_ipv4(host, direction, skb.segments() as u32, inner.ip.total_len().into());
}
