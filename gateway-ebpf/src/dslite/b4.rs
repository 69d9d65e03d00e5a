//! The B4 on the detour. It translates nothing (RFC 6333 §4.2).

use gateway_common::counters::{Counter, DropReason};
use gateway_common::dslite::{AFTR, B4};
use gateway_common::ipv6::Address6;

use super::{ends, passage, too_big, tunnel};
use crate::Stop;
use crate::kernel::Skb;
use crate::maps::Nat;
use crate::packet::Headers;
use crate::packet6::Headers6;

/// For a packet that has left the tunnel.
#[inline(always)]
pub fn from_aftr(nat: &Nat, skb: &Skb, outer: &Headers6, inner: &Headers) -> Result<(), DropReason> {
    if aftr().is_none_or(|aftr| *aftr != outer.ip.source) {
        return Err(DropReason::SpoofedSource);
    }
    // The NAT at the far end has admitted it.
    if inner.ip.destination != B4.into() {
        nat.admit(skb)?;
    }
    tunnel::clamp(nat, skb, inner, &outer.ip.source);
    nat.count(Counter::TranslatedByTc, 1);
    Ok(())
}

/// For a packet that took the default route.
#[inline(always)]
pub fn to_aftr(nat: &Nat, skb: &Skb, inner: &Headers) -> Result<(), Stop> {
    let forwarded = inner.ip.source != B4.into();
    if inner.ip.destination.is_multicast_or_broadcast() {
        return Err(Stop::Taken);
    } else if forwarded && nat.settings.disconnected != 0 {
        return Err(DropReason::Disconnected.into());
    }
    let aftr = aftr().ok_or(DropReason::NoTunnel)?;
    let mtu = tunnel::mtu(nat, skb, aftr);
    if tunnel::refuses(skb, inner, mtu) {
        // The kernel would drop a packet that comes from one of its own addresses.
        return Ok(too_big::answer(nat, skb, inner, AFTR.into(), mtu)?);
    } else if forwarded {
        passage::note_outbound(nat, skb, inner);
    }
    nat.count(Counter::TranslatedByTc, 1);
    tunnel::enter(nat, skb, inner, aftr, mtu)
}

/// `None` until both ends of the tunnel are known.
#[inline(always)]
pub fn aftr() -> Option<&'static Address6> {
    ends().filter(|ends| ends.local != Address6::UNSPECIFIED).map(|ends| &ends.remote)
}
