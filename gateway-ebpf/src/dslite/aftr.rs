//! The AFTR on the detour. To the NAT, a host behind a B4 has its stand-in address (RFC 6333 §6.6).

use aya_ebpf::bindings::{BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR};
use gateway_common::counters::DropReason;
use gateway_common::dslite::{AFTR, is_served};
use gateway_common::endpoint::{Address, Endpoint, TCP, UDP};
use gateway_common::ipv6::Address6;
use gateway_common::session::Direction;
use gateway_common::stand_in::Identity;

use super::{ends, too_big, tunnel};
use crate::alone::alone;
use crate::icmp::Quote;
use crate::kernel::Skb;
use crate::maps::Nat;
use crate::packet::{End, Headers};
use crate::packet6::Headers6;
use crate::translate::set_address;
use crate::{Stop, lan, stand_in};

/// For a packet that has left the tunnel.
#[inline(always)]
pub fn from_b4(nat: &Nat, skb: &Skb, outer: &Headers6, inner: &Headers) -> Result<(), DropReason> {
    let b4 = &outer.ip.source;
    if !is_served(inner.ip.source) || !is_on_lan_side(nat, skb, b4) {
        return Err(DropReason::SpoofedSource);
    }
    let mut address = Address::UNSPECIFIED;
    stand_in::ensure(nat, &Identity::tunnelled_host(*b4, inner.ip.source), &mut address)?;
    if tunnel::is_icmp_error(skb, inner) {
        requote_outbound(skb, inner, b4)?;
    }
    tunnel::clamp(nat, skb, inner, b4);
    swap(skb, inner, End::Source, address)
}

/// For a packet to the stand-in of `host`.
#[inline(always)]
pub fn to_b4(nat: &Nat, skb: &Skb, inner: &Headers, host: &Identity) -> Result<(), Stop> {
    let (ip, mtu) = (&inner.ip, tunnel::mtu(nat, skb, &host.ipv6));
    if tunnel::refuses(skb, inner, mtu) {
        // The NAT passes errors that come from the host.
        return Ok(too_big::answer(nat, skb, inner, ip.destination, mtu)?);
    } else if tunnel::is_icmp_error(skb, inner) {
        requote_inbound(skb, inner, host.inner)?;
    } else if ip.source.is_stand_in() {
        // The kernel takes a hairpin for a reason to send a redirect, and that is no loss to count.
        return Err(Stop::Taken);
    } else if nat.settings.uses_xdp != 0 && skb.mark() & nat.settings.mark == nat.settings.mark {
        offload(skb, inner);
    }
    swap(skb, inner, End::Destination, host.inner)?;
    tunnel::enter(nat, skb, inner, &host.ipv6, mtu)
}

alone!(
    /// Whether answers to this tunnel source would go anywhere but to the WAN (RFC 3704 §2.4).
    fn is_on_lan_side(nat, skb: &Skb, b4: &Address6) -> bool = check_route
);

#[inline(always)]
fn check_route(nat: &Nat, skb: &Skb, b4: &Address6) -> bool {
    let detour = nat.settings.detour;
    let exit = ends().map_or(detour, |ends| skb.path6(detour, &ends.local, b4, 1).exit);
    b4.high() != 0 && exit != detour && exit != nat.settings.wan_index
}

alone!(fn offload(skb: &Skb, inner: &Headers) -> () = offload_flow);

#[inline(always)]
fn offload_flow(skb: &Skb, inner: &Headers) {
    let mut packet = Default::default();
    if lan::read_flow(&mut packet, skb, inner, Direction::INBOUND) {
        lan::offload(&packet);
    }
}

alone!(fn swap(skb: &Skb, inner: &Headers, end: End, to: Address) -> Result<(), DropReason> = swap_address);

#[inline(always)]
fn swap_address(skb: &Skb, inner: &Headers, end: End, to: Address) -> Result<(), DropReason> {
    let ip = &inner.ip;
    if ip.fragment_offset() == 0 && matches!(ip.protocol, TCP | UDP) {
        let checksum = inner.transport() + End::checksum(ip.protocol);
        let zero = if ip.protocol == UDP { BPF_F_MARK_MANGLED_0 } else { 0 };
        if checksum + 2 > inner.end() {
            return Err(DropReason::Malformed);
        }
        skb.update_transport_checksum(checksum, ip.address(end).0, to.0, zero | BPF_F_PSEUDO_HDR | 4)
            .ok_or(DropReason::RewriteFailed)?;
    }
    set_address(skb, inner, end, to)
}

alone!(
    /// The quoted packet went to a host of the same B4, which need not be the error's sender.
    fn requote_outbound(skb: &Skb, inner: &Headers, b4: &Address6) -> Result<(), DropReason> = quote_stand_in
);

#[inline(always)]
fn quote_stand_in(skb: &Skb, inner: &Headers, b4: &Address6) -> Result<(), DropReason> {
    let mut quote = Quote::default();
    quote.read(skb, inner, Direction::OUTBOUND).map_err(|_| DropReason::IcmpError)?;
    let near = quote.key.near;
    let address = stand_in::of(&Identity::tunnelled_host(*b4, near.address)).ok_or(DropReason::IcmpError)?;
    quote.set(skb, inner, End::Destination, &Endpoint::new(near.protocol, address, near.port))
}

alone!(fn requote_inbound(skb: &Skb, inner: &Headers, host: Address) -> Result<(), DropReason> = quote_host);

#[inline(always)]
fn quote_host(skb: &Skb, inner: &Headers, host: Address) -> Result<(), DropReason> {
    let mut quote = Quote::default();
    quote.read(skb, inner, Direction::INBOUND).map_err(|_| DropReason::IcmpError)?;
    let near = quote.key.near;
    quote.set(skb, inner, End::Source, &Endpoint::new(near.protocol, host, near.port))?;
    // The gateway's own errors come from the well-known address (RFC 6333 §6.5).
    if inner.ip.source.is_stand_in() { set_address(skb, inner, End::Source, AFTR.into()) } else { Ok(()) }
}
