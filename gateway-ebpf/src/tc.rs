//! The complete NAT, on the WAN's TC hooks: sources on egress, destinations on ingress.

use aya_ebpf::bindings::{BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR};
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, UDP};
use gateway_common::session::{Direction, Flow, FlowKey, TcpFlags};

use crate::kernel::{Bytes, Skb, lookup};
use crate::maps::{FLOWS, Nat};
use crate::packet::{ETHERNET_LEN, Fields, ICMP_LEN, IP_CHECKSUM, IP_DESTINATION, IPV4_LEN, Ipv4, Packet};
use crate::session::{self, Verdict};
use crate::{Stop, broadcast, open};

const DHCP_CLIENT: Port = Port::new(68);

#[inline(always)]
pub fn wan_egress(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    if skb.is_ipv4() {
        translate_outbound(nat, skb)?;
    }
    nat.count(Counter::PacketsSent, skb.segments());
    nat.count(Counter::BytesSent, skb.len() as u64);
    Ok(())
}

#[inline(always)]
pub fn wan_ingress(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    nat.count(Counter::PacketsReceived, skb.segments());
    nat.count(Counter::BytesReceived, skb.len() as u64);
    if skb.is_ipv4() && !skb.is_for_other_host() { translate_inbound(nat, skb) } else { Ok(()) }
}

/// An admitted packet that leaves by a LAN has passed the host's firewall, so XDP may carry its flow.
#[inline(always)]
pub fn lan_egress(skb: &Skb) -> Option<()> {
    let mark = Nat::get()?.settings.mark;
    if !skb.is_ipv4() || skb.mark() & mark != mark {
        return None;
    }
    let ip = Ipv4::parse(skb, ETHERNET_LEN).ok()?;
    let mut packet = Packet::default();
    parse(&mut packet, skb, &ip, ETHERNET_LEN, Direction::INBOUND).ok()?;
    let key = packet.key.reversed(packet.key.near);
    let outbound = lookup(&FLOWS, &key)?;
    session::offload(session::twin_of(&key, outbound)?, ip.protocol, outbound.state());
    Some(())
}

#[inline(always)]
fn parse(
    packet: &mut Packet,
    skb: &Skb,
    ip: &Ipv4,
    start: usize,
    direction: Direction,
) -> Result<(), DropReason> {
    packet.parse(skb, ip, (start, start + ip.header_len()), direction)
}

#[inline(always)]
fn translate_outbound(nat: &Nat, skb: &Skb) -> Result<(), DropReason> {
    let start = nat.settings.wan_header_len.into();
    let ip = Ipv4::parse(skb, start)?;
    if nat.settings.disconnected != 0 && !is_own(nat, ip.source) {
        return Err(DropReason::Disconnected);
    }
    let mut packet = Packet::default();
    let translated = match ip.obstacle() {
        Some(reason) => Err(reason),
        None => {
            parse(&mut packet, skb, &ip, start, Direction::OUTBOUND).and_then(|()| send(nat, skb, &packet))
        }
    };
    match translated {
        // The gateway's own packets need no translation, so they leave even when none can be had.
        Err(reason) if is_own(nat, ip.source) => {
            let quoted = start + ip.header_len() + ICMP_LEN + IP_DESTINATION;
            // But an error about an admitted packet quotes its internal destination.
            let leaks =
                reason == DropReason::IcmpError && !skb.load(quoted).is_some_and(|to| nat.is_wan_address(to));
            if leaks { Err(reason) } else { Ok(()) }
        }
        other => other,
    }
}

/// A DHCP client sends from the unspecified address.
#[inline(always)]
fn is_own(nat: &Nat, source: Address) -> bool {
    source == Address::UNSPECIFIED || nat.is_wan_address(source)
}

#[inline(always)]
fn send(nat: &Nat, skb: &Skb, packet: &Packet) -> Result<(), DropReason> {
    let key = &packet.key;
    let flow = match live_flow(nat, packet)? {
        Some(flow) => flow,
        None if !nat.is_external(key.near.address) && is_own(nat, key.near.address) => return Ok(()),
        // Else the resets that answer a port scan would take every port.
        None if packet.flags.any(TcpFlags::RST) => return Err(DropReason::NoSession),
        None => {
            open::outbound(nat, skb, key)?;
            live_flow(nat, packet)?.ok_or(DropReason::NoSession)?
        }
    };
    if skb.is_forwarded() {
        session::offload(flow, key.near.protocol, flow.state());
    }
    rewrite(nat, skb, key, &flow.translated(key))
}

#[inline(always)]
fn translate_inbound(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    let start = nat.settings.wan_header_len.into();
    let ip = Ipv4::parse(skb, start)?;
    let mut packet = Packet::default();
    let parsed = parse(&mut packet, skb, &ip, start, Direction::INBOUND);
    if !nat.is_external(ip.destination) {
        let port = if ip.protocol == UDP { packet.key.near.port } else { Port::ANY };
        return Ok(check_destination(nat, skb, ip.destination, port)?);
    }
    // What belongs to no mapping is for the gateway itself.
    if parsed.is_err() {
        return Ok(());
    }
    let key = &packet.key;
    let obstacle = ip.obstacle();
    let known = if obstacle.is_none() { live_flow(nat, &packet)? } else { None };
    let flow = match known {
        Some(flow) => flow,
        None => {
            let Some(mapping) = open::receiver(nat, skb, key) else { return Ok(()) };
            if let Some(reason) =
                obstacle.or(packet.flags.any(TcpFlags::RST).then_some(DropReason::NoSession))
            {
                return Err(reason.into());
            }
            open::inbound(nat, key, mapping)?;
            live_flow(nat, &packet)?.ok_or(DropReason::NoSession)?
        }
    };
    let to = flow.translated(key);
    if to.address != key.near.address && nat.settings.disconnected != 0 {
        return Err(DropReason::Disconnected.into());
    }
    rewrite(nat, skb, key, &to)?;
    if to.address == Address::BROADCAST {
        return Err(broadcast::to_lans(skb, start));
    } else if to.address != key.near.address {
        skb.set_mark(skb.mark() | nat.settings.mark);
    }
    Ok(())
}

/// Keeps a neighbour on the WAN from routing straight to an internal address.
#[inline(always)]
fn check_destination(nat: &Nat, skb: &Skb, address: Address, udp_port: Port) -> Result<(), DropReason> {
    let allowed = address.is_multicast_or_broadcast()
        || nat.is_wan_address(address)
        // A DHCP offer is sent to an address that the WAN does not have yet (RFC 2131 §4.1).
        || (udp_port == DHCP_CLIENT && skb.hide_from_stack());
    if allowed { Ok(()) } else { Err(DropReason::ForeignDestination) }
}

/// The packet's flow, or `None` if it needs a new session.
#[inline(always)]
fn live_flow(nat: &Nat, packet: &Packet) -> Result<Option<&'static Flow>, DropReason> {
    let Some(flow) = lookup(&FLOWS, &packet.key) else { return Ok(None) };
    match session::judge(nat, &packet.key, flow, packet.flags) {
        Verdict::Live => Ok(Some(flow)),
        Verdict::Over => Ok(None),
        Verdict::Filtered => Err(DropReason::Filtered),
        Verdict::Cut => Err(DropReason::NoSession),
    }
}

#[inline(always)]
fn rewrite(nat: &Nat, skb: &Skb, key: &FlowKey, to: &Endpoint) -> Result<(), DropReason> {
    if *to != key.near {
        store_endpoint(skb, nat.settings.wan_header_len.into(), key, to).ok_or(DropReason::RewriteFailed)?;
        nat.count(Counter::TranslatedByTc, skb.segments());
    }
    Ok(())
}

#[inline(always)]
fn store_endpoint(skb: &Skb, start: usize, key: &FlowKey, to: &Endpoint) -> Option<()> {
    let (from, transport) = (&key.near, start + IPV4_LEN);
    let fields = Fields::of(from.protocol, key.direction);
    let checksum = transport + fields.checksum;
    // A UDP checksum of zero means none and stays so; a computed zero is sent as ones (RFC 768).
    let zero = if from.protocol == UDP { BPF_F_MARK_MANGLED_0 } else { 0 };
    if from.protocol != ICMP {
        skb.update_transport_checksum(checksum, from.address.0, to.address.0, zero | BPF_F_PSEUDO_HDR | 4)?;
    }
    if from.port != to.port {
        skb.update_transport_checksum(checksum, from.port.0.into(), to.port.0.into(), zero | 2)?;
        skb.store(transport + fields.port, &to.port)?;
    }
    skb.update_ip_checksum(start + IP_CHECKSUM, from.address, to.address)?;
    skb.store(start + fields.address, &to.address)
}
