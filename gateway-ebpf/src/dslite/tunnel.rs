//! The entry to the tunnel and the exit from it, on the detour (RFC 2473 §3).

use gateway_common::checksum::Sum;
use gateway_common::counters::DropReason;
use gateway_common::dslite::{HOP_LIMIT, IPV4_IN_IPV6, class_at_exit};
use gateway_common::endpoint::{ICMP, TCP};
use gateway_common::ipv6::Address6;
use gateway_common::session::TcpFlags;

use super::ends;
use crate::alone::{alone, plain};
use crate::kernel::{Bytes, Skb, random};
use crate::maps::Nat;
use crate::packet::{ETHERNET_LEN, Headers, IPV4_LEN, Ipv4, TCP_LEN};
use crate::packet6::{FRAGMENT, FRAGMENT_LEN, Fragment6, Headers6, IPV6_LEN, Ipv6, MINIMUM_MTU};
use crate::{Stop, detour, mss};

plain!(Address6);

const TCP_FLAGS: usize = 13;

alone!(
    /// Takes the outer headers off, and reads the inner one.
    pub fn leave(skb: &Skb, outer: &Headers6, inner: &mut Headers) -> Result<(), DropReason> = strip
);

#[inline(always)]
fn strip(skb: &Skb, outer: &Headers6, inner: &mut Headers) -> Result<(), DropReason> {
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
    } else if !inherit_class(&outer.ip, &mut inner.ip) {
        return Err(DropReason::Congestion);
    }
    skb.become_ipv4(outer.transport() - ETHERNET_LEN, 0)
        .and_then(|()| skb.store(ETHERNET_LEN, &inner.ip))
        .ok_or(DropReason::RewriteFailed)?;
    inner.read(skb, ETHERNET_LEN)
}

/// Gives the inner header its traffic class at the exit, and says whether the packet may go on.
#[inline(always)]
pub fn inherit_class(outer: &Ipv6, inner: &mut Ipv4) -> bool {
    let Some(class) = class_at_exit(outer.traffic_class(), inner.type_of_service) else { return false };
    if class != inner.type_of_service {
        let word = |class: u8| u16::from_ne_bytes([0, class]).into();
        inner.checksum =
            Sum::default().replace(word(inner.type_of_service), word(class)).apply(inner.checksum);
        inner.type_of_service = class;
    }
    true
}

alone!(
    /// The longest inner packet that reaches `peer` whole, by the kernel's route and what it has learnt of
    /// the path.
    pub fn mtu(nat, skb: &Skb, peer: &Address6) -> u32 = ask_mtu
);

#[inline(always)]
fn ask_mtu(nat: &Nat, skb: &Skb, peer: &Address6) -> u32 {
    let path = ends().map_or(0, |ends| skb.path6(nat.settings.detour, &ends.local, peer, u16::MAX).mtu);
    u32::from(path).max(MINIMUM_MTU as u32) - IPV6_LEN as u32
}

/// Whether the sender is to be told that the packet is too big, in place of fragments of the outer one
/// (RFC 2473 §7.2).
#[inline(always)]
pub fn refuses(skb: &Skb, inner: &Headers, mtu: u32) -> bool {
    let ip = &inner.ip;
    u32::from(ip.total_len()) > mtu && !ip.may_fragment() && !ip.is_fragment() && !is_icmp_error(skb, inner)
}

#[inline(always)]
pub fn is_icmp_error(skb: &Skb, inner: &Headers) -> bool {
    // Unreachable, time exceeded, parameter problem.
    inner.ip.protocol == ICMP
        && inner.ip.fragment_offset() == 0
        && matches!(skb.load::<u8>(inner.transport()), Some(3 | 11 | 12))
}

/// Has a SYN announce no segment that the tunnel to `peer` would not carry.
#[inline(always)]
pub fn clamp(nat: &Nat, skb: &Skb, inner: &Headers, peer: &Address6) {
    if inner.ip.protocol == TCP
        && inner.ip.fragment_offset() == 0
        && skb.load::<u8>(inner.transport() + TCP_FLAGS).is_some_and(|flags| flags & TcpFlags::SYN != 0)
    {
        mss::clamp(skb, inner, mtu(nat, skb, peer).saturating_sub((IPV4_LEN + TCP_LEN) as u32));
    }
}

/// Puts the outer header on, and sends a packet over `mtu` in fragments.
#[inline(always)]
pub fn enter(nat: &Nat, skb: &Skb, inner: &Headers, peer: &Address6, mtu: u32) -> Result<(), Stop> {
    clamp(nat, skb, inner, peer);
    // The host's firewall has passed it as IPv4, and now meets it again.
    skb.set_mark(skb.mark() | nat.settings.mark);
    let whole = u32::from(inner.ip.total_len()) <= mtu;
    wrap(skb, inner, peer, if whole { 0 } else { FRAGMENT_LEN as u32 })?;
    if whole { Ok(()) } else { Err(detour::split(nat, skb)) }
}

alone!(fn wrap(skb: &Skb, inner: &Headers, peer: &Address6, extension: u32) -> Result<(), DropReason> = prepend);

#[inline(always)]
fn prepend(skb: &Skb, inner: &Headers, peer: &Address6, extension: u32) -> Result<(), DropReason> {
    let mut outer = Ipv6::default();
    (outer.source, outer.destination) = (ends().ok_or(DropReason::NoTunnel)?.local, *peer);
    let next_header = if extension == 0 { IPV4_IN_IPV6 } else { FRAGMENT };
    let len = inner.ip.total_len().wrapping_add(extension as u16);
    // The kernel counts a hop as it forwards from the detour.
    outer.describe(inner.ip.type_of_service, len, next_header, HOP_LIMIT + 1);
    skb.become_ipv6(0, IPV6_LEN + extension as usize)
        .and_then(|()| skb.store(ETHERNET_LEN, &outer))
        .ok_or(DropReason::RewriteFailed)?;
    if extension == 0 {
        return Ok(());
    }
    skb.store(ETHERNET_LEN + IPV6_LEN, &Fragment6::new(IPV4_IN_IPV6, random(), 0, false))
        .ok_or(DropReason::RewriteFailed)
}
