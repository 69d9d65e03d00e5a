//! The LANs' TC hooks. Apart from hairpins, they leave packets as they are.

use gateway_common::counters::DropReason;
use gateway_common::endpoint::has_ports;
use gateway_common::session::Direction;
use gateway_common::settings::Features;

pub use crate::conntrack::vouch;
use crate::kernel::{Bytes, Skb, is_on, lookup};
use crate::maps::{FLOWS, Nat, SEEN};
use crate::packet::{ETHER_TYPE_IPV4, ETHERNET_LEN, Headers, PLAIN_IPV4, Packet};
use crate::{Stop, conntrack, dslite, firewall6, hairpin, ipv6, pool, session, stand_in};

#[inline(always)]
pub fn ingress(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    let mut headers = Headers::default();
    if skb.is_for_other_host() {
        return Ok(());
    } else if !read(&mut headers, skb) {
        if is_on(Features::FIREWALL6) && skb.is_ipv6() {
            firewall6::lan_ingress(nat, skb)?;
        }
        return if is_on(Features::DETOUR) && skb.is_ipv6() { ipv6::lan_ingress(nat, skb) } else { Ok(()) };
    }
    let stands_in = skb.interface() != nat.settings.detour && stand_in::is_one(headers.ip.source);
    if stands_in || pool::contains(headers.ip.source) {
        return Err(DropReason::SpoofedSource.into());
    } else if stand_in::is_one(headers.ip.destination) {
        return Err(DropReason::ForeignDestination.into());
    }
    // First, because the address of a WAN that has gone may be someone else's by now.
    if would_leak(nat, skb, &headers) {
        return Err(DropReason::WanNotAttached.into());
    }
    if nat.settings.routed == 0 && hairpin::is_for_gateway(nat, headers.ip.destination) {
        return hairpin::turn(nat, skb, &headers);
    }
    conntrack::vouch_if_needed(nat, skb, &headers);
    Ok(())
}

#[inline(always)]
pub fn egress(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    let (mark, mut headers) = (skb.mark(), Headers::default());
    let turned = hairpin::has_turned(mark);
    let wanted = mark & nat.settings.mark == nat.settings.mark && (turned || nat.settings.uses_xdp != 0);
    if wanted && is_on(Features::NAT64) && skb.is_ipv6() {
        ipv6::lan_egress(skb);
    }
    if is_on(Features::STAND_INS) && !turned && shows_stand_in(nat, skb, &mut headers) {
        return Err(DropReason::ForeignDestination.into());
    }
    if wanted && is_on(Features::FIREWALL6) && skb.is_ipv6() {
        firewall6::lan_egress(skb);
    }
    if !wanted || !read(&mut headers, skb) {
        return Ok(());
    }
    if turned {
        return Ok(hairpin::finish(nat, skb, &headers)?);
    }
    // What takes the detour has yet to pass the firewall as IPv6.
    let mut packet = Packet::default();
    if skb.interface() != nat.settings.detour && read_flow(&mut packet, skb, &headers, Direction::INBOUND) {
        if is_on(Features::B4) { dslite::passage::note(nat, &packet) } else { _ = offload(&packet) }
    }
    Ok(())
}

/// A host with a stand-in reaches a LAN's IPv4 hosts by a hairpin alone.
#[inline(always)]
fn shows_stand_in(nat: &Nat, skb: &Skb, headers: &mut Headers) -> bool {
    skb.interface() != nat.settings.detour && read(headers, skb) && stand_in::is_one(headers.ip.source)
}

#[inline(always)]
fn read(headers: &mut Headers, skb: &Skb) -> bool {
    if !skb.is_ipv4() {
        return false;
    }
    let Some(link) = skb.load::<[u16; 7]>(0) else { return false };
    // As the first byte of an Ethernet address this one names a group, and none that IPv4 uses.
    let bare = link[0].to_ne_bytes()[0] == PLAIN_IPV4;
    (bare || link[6] == ETHER_TYPE_IPV4) && headers.read(skb, if bare { 0 } else { ETHERNET_LEN }).is_ok()
}

/// A WAN that is deleted and made again has no program until the daemon attaches one. Until then nothing
/// is forwarded into an interface that the daemon has not seen.
#[inline(always)]
fn would_leak(nat: &Nat, skb: &Skb, headers: &Headers) -> bool {
    SEEN.get_ifindex(nat.settings.attached_wan).is_none()
        && SEEN.get_ifindex(skb.exit(headers.ip.source, headers.ip.destination)).is_none()
}

#[inline(always)]
pub fn read_flow(packet: &mut Packet, skb: &Skb, headers: &Headers, direction: Direction) -> bool {
    has_ports(headers.ip.protocol)
        && !headers.ip.is_fragment()
        && packet.read(skb, headers, direction).is_ok()
}

/// An admitted packet that leaves by a LAN has passed the host's firewall, so XDP may carry its flow.
#[inline(always)]
pub fn offload(packet: &Packet) -> Option<()> {
    let key = packet.key.reversed(packet.key.near);
    let outbound = lookup(&FLOWS, &key)?;
    session::offload(session::twin_of(&key, outbound)?, key.near.protocol, outbound.state());
    Some(())
}
