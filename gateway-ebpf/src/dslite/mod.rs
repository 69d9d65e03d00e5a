//! DS-Lite (RFC 6333): IPv4 in IPv6 (RFC 2473), at either end of the tunnel.
//!
//! The hooks of the WAN and the LANs divert tunnel packets into the detour, which takes the outer header
//! off. What the kernel routes into the detour gets one.

pub mod aftr;
pub mod b4;
pub mod fast;
pub mod passage;
mod too_big;
mod tunnel;

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::counters::DropReason;
use gateway_common::dslite::{Ends, IPV4_IN_IPV6};
use gateway_common::ipv6::Address6;
use gateway_common::session::Direction;
use gateway_common::settings::{DETOUR_MAC, Features};

use crate::Stop;
use crate::alone::alone;
use crate::kernel::{Bytes, Skb, is_on, only};
use crate::maps::Nat;
use crate::packet::{ETHERNET_LEN, Headers};
use crate::packet6::{ETHER_TYPE_IPV6, Headers6};

/// The offset of the destination in an IPv6 header.
const DESTINATION: usize = 24;

#[map(name = "tunnel")]
static ENDS: Array<Ends> = Array::pinned(1, 0);

/// `None` while DS-Lite is off.
#[inline(always)]
fn ends() -> Option<&'static Ends> {
    if is_on(Features::DS_LITE) { only(&ENDS) } else { None }
}

#[inline(always)]
pub fn is_local_end(address: &Address6) -> bool {
    ends().is_some_and(|ends| ends.local == *address)
}

/// Diverts a tunnel packet, whose IPv6 header is at `start`, and lets all else go on. `direction` is
/// outbound on a LAN and inbound on the WAN.
#[inline(always)]
pub fn receive(nat: &Nat, skb: &Skb, start: usize, direction: Direction) -> Result<(), Stop> {
    if is_on(Features::DS_LITE) && skb.load(start + DESTINATION).is_some_and(|to| is_local_end(&to)) {
        divert(nat, skb, start as u32, direction)
    } else {
        Ok(())
    }
}

alone!(fn divert(nat, skb: &Skb, start: u32, direction: Direction) -> Result<(), Stop> = check_and_divert);

#[inline(always)]
fn check_and_divert(nat: &Nat, skb: &Skb, start: u32, direction: Direction) -> Result<(), Stop> {
    let mut outer = Headers6::default();
    outer.read(skb, start as usize)?;
    if outer.protocol != IPV4_IN_IPV6 {
        return Ok(());
    } else if is_on(Features::AFTR) != (direction == Direction::OUTBOUND) {
        return Err(DropReason::SpoofedSource.into());
    } else if outer.has_fragment_header() {
        // The kernel reassembles it, and the daemon hands the whole to the detour.
        return Ok(());
    }
    let framed = (start != 0 || skb.grow_head(ETHERNET_LEN))
        && skb.store(0, &DETOUR_MAC).is_some()
        && skb.store(ETHERNET_LEN - 2, &ETHER_TYPE_IPV6).is_some();
    if !framed {
        return Err(DropReason::RewriteFailed.into());
    }
    skb.send_copy(nat.settings.detour);
    Err(Stop::Taken)
}

/// On the detour, for a packet to the tunnel's local end.
#[inline(always)]
pub fn decapsulate(nat: &Nat, skb: &Skb, outer: &Headers6) -> Result<(), Stop> {
    let mut inner = Headers::default();
    tunnel::leave(skb, outer, &mut inner)?;
    if is_on(Features::AFTR) {
        Ok(aftr::from_b4(nat, skb, outer, &inner)?)
    } else {
        Ok(b4::from_aftr(nat, skb, outer, &inner)?)
    }
}
