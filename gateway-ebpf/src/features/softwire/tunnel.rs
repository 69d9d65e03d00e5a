//! The entry to the tunnel and the exit from it, on the detour (RFC 2473 §3).

use gateway_common::counters::DropReason;
use gateway_common::dslite::{HOP_LIMIT, IPV4_IN_IPV6, class_at_exit};
use gateway_common::endpoint::TCP;
use gateway_common::ipv6::Address6;
use gateway_common::session::TcpFlags;

use super::ends::ends;
use crate::base::context::Context;
use crate::base::kernel::{Bytes, ETHER_TYPE, ETHER_TYPE_IPV6, ETHERNET_LEN, Skb, random};
use crate::base::verdict::Stop;
use crate::net::ipv4::{Headers, IPV4_LEN, TCP_FLAGS, TCP_LEN};
use crate::net::ipv6::{FRAGMENT, FRAGMENT_LEN, Fragment6, Headers6, IPV6_LEN, Ipv6, MINIMUM_MTU};
use crate::net::split::split;
use crate::net::{large, mss};

global_fn!(
    /// Takes the outer headers off, and reads the inner one.
    pub fn leave(skb: &Skb, outer: &Headers6, inner: &mut Headers) -> Result<(), DropReason> {
        if outer.protocol != IPV4_IN_IPV6 {
            return Err(DropReason::UnsupportedProtocol);
        } else if outer.routing != 0 || outer.has_fragment_header() {
            return Err(DropReason::ExtensionHeaders);
        }
        inner.read(skb, outer.transport())?;
        if inner.end() > outer.end() || inner.transport() > inner.end() {
            return Err(DropReason::Malformed);
        } else if inner.ip.destination.is_multicast_or_broadcast() {
            return Err(DropReason::ForeignDestination);
        }
        let class = class_at_exit(outer.ip.traffic_class(), inner.ip.type_of_service);
        inner.ip.set_class(class.ok_or(DropReason::Congestion)?);
        skb.become_ipv4(outer.transport() - ETHERNET_LEN, 0)
            .and_then(|()| skb.store(ETHERNET_LEN, &inner.ip))
            .ok_or(DropReason::RewriteFailed)?;
        inner.read(skb, ETHERNET_LEN)
    }
);

global_fn!(
    /// The longest inner packet that reaches `peer` whole, by the kernel's route and what it has learnt of
    /// the path.
    pub fn mtu(cx: &Context, skb: &Skb, peer: &Address6) -> u32 {
        let path = ends().map_or(0, |ends| skb.path6(cx.settings.detour, &ends.local, peer, u16::MAX).mtu);
        u32::from(path).max(MINIMUM_MTU as u32) - IPV6_LEN as u32
    }
);

/// Whether the packet, or each of its segments, is no longer than `mtu`.
#[inline(always)]
pub fn fits(skb: &Skb, inner: &Headers, mtu: u32) -> bool {
    let segment = large::longest_segment(skb, skb, inner.transport(), inner.ip.protocol, inner.payload_len());
    inner.ip.header_len() as u32 + u32::from(segment) <= mtu
}

/// Has a SYN announce no segment that the tunnel to `peer` would not carry.
#[inline(always)]
pub fn clamp(cx: &Context, skb: &Skb, inner: &Headers, peer: &Address6) {
    if inner.ip.protocol == TCP
        && inner.ip.fragment_offset() == 0
        && skb.load::<u8>(inner.transport() + TCP_FLAGS).is_some_and(|flags| flags & TcpFlags::SYN != 0)
    {
        mss::clamp(skb, inner, mtu(cx, skb, peer).saturating_sub((IPV4_LEN + TCP_LEN) as u32));
    }
}

/// Puts the outer header on, and sends a packet over `mtu` in fragments.
#[inline(always)]
pub fn enter(cx: &Context, skb: &Skb, inner: &Headers, peer: &Address6, mtu: u32) -> Result<(), Stop> {
    clamp(cx, skb, inner, peer);
    // The host's firewall has passed the packet as IPv4, and now meets it again.
    cx.mark(skb);
    let whole = fits(skb, inner, mtu);
    wrap(skb, inner, peer, if whole { 0 } else { FRAGMENT_LEN as u32 })?;
    if whole { Ok(()) } else { Err(split(cx, skb)) }
}

global_fn!(
    fn wrap(skb: &Skb, inner: &Headers, peer: &Address6, extension: u32) -> Result<(), DropReason> {
        let mut outer = Ipv6::default();
        (outer.source, outer.destination) = (ends().ok_or(DropReason::NoTunnel)?.local, *peer);
        let next_header = if extension == 0 { IPV4_IN_IPV6 } else { FRAGMENT };
        let len = inner.ip.total_len().wrapping_add(extension as u16);
        // The kernel counts a hop as it forwards from the detour.
        outer.describe(inner.ip.type_of_service, len, next_header, HOP_LIMIT + 1);
        let room = if skb.is_large() {
            skb.encapsulate(IPV6_LEN).and_then(|()| skb.store(ETHER_TYPE, &ETHER_TYPE_IPV6))
        } else {
            skb.become_ipv6(0, IPV6_LEN + extension as usize)
        };
        room.and_then(|()| skb.store(ETHERNET_LEN, &outer)).ok_or(DropReason::RewriteFailed)?;
        if extension == 0 {
            return Ok(());
        }
        skb.store(ETHERNET_LEN + IPV6_LEN, &Fragment6::new(IPV4_IN_IPV6, random(), 0, false))
            .ok_or(DropReason::RewriteFailed)
    }
);
