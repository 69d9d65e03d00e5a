//! Translates the source of a packet that leaves by the WAN.

use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, is_offloadable};
use gateway_common::session::{Direction, FlowKey, TcpFlags};
use gateway_common::settings::Features;

use super::flow::{self, outbound_flow};
use super::{exemption, fragment, icmp, offload, steering};
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Skb, is_on};
use crate::base::maps::{FLOWS, MAPPINGS};
use crate::base::table::Table;
use crate::net::ipv4::{End, Headers, ICMP_LEN};
use crate::net::packet::{Packet, Parsed};
use crate::net::rewrite::{set_address, set_endpoint};
use crate::net::{mangling, shaping};
use crate::state::pool::allotment;
use crate::state::removal::{self, Ground};
use crate::state::source;
use crate::state::uplink::{self, Uplink};
use crate::state::usage;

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
    if !read_flow(skb, headers, &mut packet)? {
        return send_error(cx, skb, headers, own);
    }
    if own && !claims_port(cx, skb, &packet.key) {
        return Ok(());
    } else if is_on(Features::UPLINKS) && !own {
        steering::follow_route(cx, skb, headers, &packet)?;
    } else if own && source::borrowed(cx, skb) != Address::UNSPECIFIED {
        end_other_borrowing(cx, skb, &packet.key);
    }
    let flow = match outbound_flow(cx, skb, &packet) {
        Err(reason) if own => return Err(own_failure(cx, &packet, reason)),
        flow => flow?,
    };
    if skb.is_forwarded() && !own && is_offloadable(ip.protocol) {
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
        flow::finish(cx, skb, headers, &packet, &to);
    }
    Ok(())
}

global_fn!(
    /// False for an ICMP error. The parser needs many words of stack, which the hook's own frame cannot spare.
    fn read_flow(skb: &Skb, headers: &Headers, packet: &mut Packet) -> Result<bool, DropReason> {
        packet.read(skb, headers, Direction::OUTBOUND).map(|parsed| parsed == Parsed::Flow)
    }
);

global_fn!(
    fn send_error(cx: &Context, skb: &Skb, headers: &Headers, own: bool) -> Result<(), DropReason> {
        // The gateway's own error about an admitted packet quotes its internal destination, which must not show.
        let may_leave = icmp::translate(cx, skb, headers, Direction::OUTBOUND)?
            || (own && quotes_open_address(cx, skb, headers));
        if may_leave { Ok(()) } else { Err(DropReason::IcmpError) }
    }
);

/// Whether the quoted packet was for an address that the WAN may see.
#[inline(always)]
fn quotes_open_address(cx: &Context, skb: &Skb, headers: &Headers) -> bool {
    skb.load(headers.transport() + ICMP_LEN + End::Destination.address())
        .is_some_and(|to| uplink::has_address(cx, to) || exemption::applies(cx, to, headers.ip.destination))
}

global_fn!(
    /// The gateway's packet claims no port if hosts do not share its source address, if it goes to a group, or if it
    /// answers a query.
    fn claims_port(cx: &Context, skb: &Skb, key: &FlowKey) -> bool {
        (uplink::is_external(cx, key.near.address) || source::borrowed(cx, skb) != Address::UNSPECIFIED)
            && !key.remote_address.is_multicast_or_broadcast()
            && !(key.near.protocol == ICMP && key.remote_port == Port::QUERIER)
    }
);

global_fn!(
    /// Removes the session of an earlier socket that had the same port, and borrowed another address.
    fn end_other_borrowing(cx: &Context, skb: &Skb, key: &FlowKey) {
        let key = &{ *key };
        if FLOWS.get(key).is_some_and(|flow| flow.address != source::borrowed(cx, skb)) {
            removal::replace_if(cx, key, Ground::Ordered);
        }
    }
);

global_fn!(
    /// Why the gateway's own packet has got no session. [`translate`] lets it leave all the same, but for two reasons.
    fn own_failure(cx: &Context, packet: &Packet, reason: DropReason) -> DropReason {
        if reason == DropReason::NoSession && resets_too_soon(cx, packet) {
            DropReason::Unsolicited
        } else if is_taken_by_host(cx, &{ packet.key.near }) {
            DropReason::SessionCollision
        } else {
            reason
        }
    }
);

/// Whether a host has this endpoint, so that the answers to the gateway's own packet would go to that host.
#[inline(always)]
fn is_taken_by_host(cx: &Context, external: &Endpoint) -> bool {
    MAPPINGS
        .get(external)
        .is_some_and(|holder| holder.is_live(cx.now) && holder.internal.address != external.address)
}

global_fn!(
    /// A later fragment has no port. It gets the address of the fragments before it, or else that of a new flow.
    fn send_later_fragment(cx: &Context, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
        let mut external = Endpoint { address: fragment::source_of(cx, skb, headers), ..Endpoint::default() };
        if external.address == Address::UNSPECIFIED {
            let near = Endpoint { address: headers.ip.source, ..external };
            let key = FlowKey { near, remote_address: headers.ip.destination, ..FlowKey::default() };
            external.address = source::address(cx, skb, &key);
            (external.address != Address::UNSPECIFIED).then_some(()).ok_or(DropReason::NoExternalAddress)?;
            allotment::allot(cx, headers.ip.source, &mut external)?;
        }
        fragment::check(headers)?;
        cx.count(Counter::TranslatedByTc, 1);
        usage::count_fragment(headers.ip.source, Direction::OUTBOUND, headers.ip.total_len().into());
        set_address(skb, headers, End::Source, external.address)
    }
);

/// Whether this is the gateway's own reset of a SYN to a port that a host may be about to take. The
/// SYN may be half of a simultaneous open, which a reset would end (RFC 5382 REQ-4).
#[inline(always)]
fn resets_too_soon(cx: &Context, packet: &Packet) -> bool {
    packet.segment.flags() == TcpFlags::RST | TcpFlags::ACK
        && Uplink::with(cx, packet.key.near.address).ports().contains(packet.key.near.port.number())
}
