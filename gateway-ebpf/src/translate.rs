//! What the TC hooks share: finding or beginning a packet's session, and rewriting one of its ends.

use aya_ebpf::bindings::{BPF_F_MARK_ENFORCE, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR};
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, TCP, UDP};
use gateway_common::session::{Flow, TcpFlags};

use crate::alone::alone;
use crate::kernel::{Bytes, Skb, add_traffic, lookup};
use crate::maps::{FLOWS, Nat};
use crate::open;
use crate::packet::{End, Headers, IP_CHECKSUM, Packet};
use crate::session::{self, Verdict};

/// The packet's flow, which counts it, or `None` if it needs a new session.
#[inline(always)]
pub fn live_flow(nat: &Nat, skb: &Skb, packet: &Packet) -> Result<Option<&'static Flow>, DropReason> {
    let Some(flow) = lookup(&FLOWS, &packet.key) else { return Ok(None) };
    match session::judge(nat, &packet.key, flow, packet.segment) {
        Verdict::Live => {
            add_traffic(&flow.traffic, skb.segments(), packet.len.into());
            Ok(Some(flow))
        }
        Verdict::Over => Ok(None),
        Verdict::Filtered => Err(DropReason::Filtered),
        Verdict::Cut => Err(DropReason::NoSession),
    }
}

#[inline(always)]
pub fn outbound_flow(nat: &Nat, skb: &Skb, packet: &Packet) -> Result<&'static Flow, DropReason> {
    if let Some(flow) = live_flow(nat, skb, packet)? {
        return Ok(flow);
    }
    // Else the resets that answer a port scan would take every port.
    if packet.segment.any(TcpFlags::RST) {
        return Err(DropReason::NoSession);
    }
    open::outbound(nat, skb, &packet.key)?;
    live_flow(nat, skb, packet)?.ok_or(DropReason::NoSession)
}

/// `None` for a packet that belongs to no mapping, and so is for the gateway itself.
#[inline(always)]
pub fn inbound_flow(nat: &Nat, skb: &Skb, packet: &Packet) -> Result<Option<&'static Flow>, DropReason> {
    if let Some(flow) = live_flow(nat, skb, packet)? {
        return Ok(Some(flow));
    }
    let Some(mapping) = open::receiver(nat, skb, &packet.key) else { return Ok(None) };
    if packet.segment.any(TcpFlags::RST) {
        return Err(DropReason::NoSession);
    }
    open::inbound(nat, &packet.key, mapping)?;
    live_flow(nat, skb, packet)?.ok_or(DropReason::NoSession).map(Some)
}

/// Changes one address of the IP header, and nothing behind it.
#[inline(never)]
pub fn set_address(skb: &Skb, headers: &Headers, end: End, to: Address) -> Result<(), DropReason> {
    let (start, from) = (headers.start(), headers.ip.address(end));
    skb.update_ip_checksum(start + IP_CHECKSUM, from.0, to.0)
        .and_then(|()| skb.store(start + end.address(), &to))
        .ok_or(DropReason::RewriteFailed)
}

alone!(
    /// Changes one end's address and port, in a packet that has its transport header.
    pub fn set_endpoint(skb: &Skb, headers: &Headers, end: End, to: &Endpoint) -> Result<(), DropReason> = store_endpoint
);

#[inline(always)]
fn store_endpoint(skb: &Skb, headers: &Headers, end: End, to: &Endpoint) -> Result<(), DropReason> {
    if matches!(to.protocol, TCP | UDP | ICMP) {
        set_transport(skb, headers, end, to).ok_or(DropReason::RewriteFailed)?;
    }
    set_address(skb, headers, end, to.address)
}

#[inline(always)]
fn set_transport(skb: &Skb, headers: &Headers, end: End, to: &Endpoint) -> Option<()> {
    let (protocol, transport) = (to.protocol, headers.transport());
    let (checksum, port) = (transport + End::checksum(protocol), transport + end.port(protocol));
    let zero = match protocol {
        // A checksum of zero means none and stays so; a computed zero is sent as ones (RFC 768).
        UDP => BPF_F_MARK_MANGLED_0,
        // This echo reply may be all zeros, for which only ones are right (RFC 1624 §3).
        ICMP if to.port == Port::ANY => BPF_F_MARK_MANGLED_0 | BPF_F_MARK_ENFORCE,
        _ => 0,
    };
    if protocol != ICMP {
        let from = headers.ip.address(end);
        skb.update_transport_checksum(checksum, from.0, to.address.0, zero | BPF_F_PSEUDO_HDR | 4)?;
    }
    let from = skb.load::<u16>(port)?;
    if from != to.port.0 {
        skb.update_transport_checksum(checksum, from.into(), to.port.0.into(), zero | 2)?;
        skb.store(port, &to.port)?;
    }
    Some(())
}
