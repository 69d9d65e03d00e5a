//! Translates the source of a packet that leaves by the WAN.

use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, has_ports};
use gateway_common::session::{Direction, TcpFlags};

use super::flow::{self, outbound_flow};
use super::{fragment, icmp, offload};
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Skb};
use crate::base::maps::MAPPINGS;
use crate::base::table::Table;
use crate::net::ipv4::{End, Headers, ICMP_LEN};
use crate::net::packet::{Packet, Parsed};
use crate::net::rewrite::{set_address, set_endpoint};
use crate::net::{mangling, shaping};
use crate::state::pool::allotment;
use crate::state::uplink::{self, Uplink};

/// `own` says that the gateway itself sent the packet.
#[inline(always)]
pub fn translate(cx: &Context, skb: &Skb, headers: &Headers, own: bool) -> Result<(), DropReason> {
    match send(cx, skb, headers, own) {
        Err(reason @ (DropReason::IcmpError | DropReason::Unsolicited | DropReason::SessionCollision)) => {
            return Err(reason);
        }
        // The gateway's own packets need no translation, so they leave even when none can be had.
        Err(reason) if !own => return Err(reason),
        _ => {}
    }
    if headers.ip.is_fragment() { fragment::renumber(cx, skb, headers) } else { Ok(()) }
}

#[inline(always)]
fn send(cx: &Context, skb: &Skb, headers: &Headers, own: bool) -> Result<(), DropReason> {
    let ip = &headers.ip;
    if ip.has_options() {
        return Err(DropReason::IpOptions);
    } else if ip.fragment_offset() != 0 {
        return if own { Ok(()) } else { send_later_fragment(cx, skb, headers) };
    }
    let mut packet = Packet::default();
    if packet.read(skb, headers, Direction::OUTBOUND)? == Parsed::IcmpError {
        return send_error(cx, skb, headers, own);
    }
    // The gateway's packet claims no port if hosts do not share its source address, or if it goes to a group.
    if own && (!uplink::is_external(cx, ip.source) || ip.destination.is_multicast_or_broadcast()) {
        return Ok(());
    }
    let flow = match outbound_flow(cx, skb, &packet) {
        Err(DropReason::NoSession) if own && resets_too_soon(cx, &packet) => {
            return Err(DropReason::Unsolicited);
        }
        Err(_) if own && is_taken_by_host(cx, &packet.key.near) => return Err(DropReason::SessionCollision),
        flow => flow?,
    };
    if skb.is_forwarded() && has_ports(ip.protocol) {
        if mangling::is_mangled(cx, skb, headers.start()) {
            offload::withdraw(flow)
        } else {
            offload::note_sent(cx, &packet, flow)
        }
    }
    shaping::note_host(cx, skb, ip.source);
    let to = flow.translated(&packet.key);
    if to != packet.key.near {
        set_endpoint(skb, headers, End::Source, &to)?;
        flow::finish(cx, skb, headers, &packet);
    }
    Ok(())
}

#[inline(always)]
fn send_error(cx: &Context, skb: &Skb, headers: &Headers, own: bool) -> Result<(), DropReason> {
    // The gateway's own error about an admitted packet quotes its internal destination, which must not show.
    let may_leave = icmp::translate(cx, skb, headers, Direction::OUTBOUND)?
        || (own && quotes_own_address(cx, skb, headers));
    if may_leave { Ok(()) } else { Err(DropReason::IcmpError) }
}

#[inline(always)]
fn quotes_own_address(cx: &Context, skb: &Skb, headers: &Headers) -> bool {
    skb.load(headers.transport() + ICMP_LEN + End::Destination.address())
        .is_some_and(|to| uplink::has_address(cx, to))
}

/// Whether a host has this endpoint, so that the answers to the gateway's own packet would go to that host.
#[inline(always)]
fn is_taken_by_host(cx: &Context, external: &Endpoint) -> bool {
    MAPPINGS
        .get(external)
        .is_some_and(|holder| holder.is_live(cx.now) && holder.internal.address != external.address)
}

/// A later fragment has no port. Only its address changes, and a subscriber has just one.
#[inline(always)]
fn send_later_fragment(cx: &Context, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    if Uplink::of(cx).address() == Address::UNSPECIFIED {
        return Err(DropReason::NoExternalAddress);
    }
    fragment::check(headers)?;
    let mut external = Endpoint::default();
    allotment::allot(cx, headers.ip.source, &mut external)?;
    cx.count(Counter::TranslatedByTc, 1);
    set_address(skb, headers, End::Source, external.address)
}

/// Whether this is the gateway's own reset of a SYN to a port that a host may be about to take. The
/// SYN may be half of a simultaneous open, which a reset would end (RFC 5382 REQ-4).
#[inline(always)]
fn resets_too_soon(cx: &Context, packet: &Packet) -> bool {
    packet.segment.flags() == TcpFlags::RST | TcpFlags::ACK
        && Uplink::of(cx).ports().contains(packet.key.near.port.number())
}
