//! The NAT on the WAN's TC hooks: sources on egress, destinations on ingress.

use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, Port, UDP, has_ports};
use gateway_common::session::{Direction, TcpFlags};
use gateway_common::settings::Features;

use crate::kernel::{Bytes, Skb, is_on, lookup};
use crate::maps::{MAPPINGS, Nat};
use crate::packet::{End, Headers, ICMP_LEN, Packet};
use crate::translate::{inbound_flow, outbound_flow, set_address, set_endpoint};
use crate::{Stop, broadcast, firewall6, fragment, icmp, ipv6, mss, open, pool, session};

const DHCP_CLIENT: Port = Port::new(68);

#[inline(always)]
pub fn egress(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    if skb.is_ipv4() {
        let mut headers = Headers::default();
        headers.read(skb, nat.settings.wan_header_len.into())?;
        translate_outbound(nat, skb, &headers)?;
    } else if is_on(Features::FIREWALL6) && skb.is_ipv6() {
        firewall6::wan_egress(nat, skb)?;
    }
    nat.count(Counter::PacketsSent, skb.segments());
    nat.count(Counter::BytesSent, skb.len() as u64);
    Ok(())
}

#[inline(always)]
pub fn ingress(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    nat.count(Counter::PacketsReceived, skb.segments());
    nat.count(Counter::BytesReceived, skb.len() as u64);
    if skb.is_for_other_host() {
        return Ok(());
    } else if !skb.is_ipv4() {
        if is_on(Features::FIREWALL6) && skb.is_ipv6() {
            firewall6::wan_ingress(nat, skb)?;
        }
        if is_on(Features::POOL) && skb.is_arp() && pool::arp::answer(nat, skb) {
            return Err(Stop::Taken);
        }
        return if is_on(Features::DETOUR) && skb.is_ipv6() { ipv6::wan_ingress(nat, skb) } else { Ok(()) };
    }
    let mut headers = Headers::default();
    headers.read(skb, nat.settings.wan_header_len.into())?;
    if nat.settings.routed != 0 && !is_on(Features::B4) {
        let cut_off = nat.settings.disconnected != 0 && check_destination(nat, skb, &headers).is_err();
        return if cut_off { Err(DropReason::Disconnected.into()) } else { Ok(()) };
    } else if is_on(Features::B4) || !nat.is_external(headers.ip.destination) {
        return Ok(check_destination(nat, skb, &headers)?);
    }
    if is_on(Features::NAT64) && headers.ip.has_options() {
        crate::nat64::options::remove(nat, skb, &mut headers)?;
    }
    let to = fragment::route(
        nat,
        skb,
        &headers,
        #[inline(always)]
        || translate_inbound(nat, skb, &headers),
    )?;
    // The kernel would send it back out.
    if to == headers.ip.destination && !nat.is_own(to) {
        return Err(DropReason::Filtered.into());
    }
    if to == Address::BROADCAST { Err(broadcast::to_lans(skb, headers.start())) } else { Ok(()) }
}

#[inline(always)]
fn translate_outbound(nat: &Nat, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    let ip = &headers.ip;
    // A DHCP client sends from the unspecified address.
    let own = ip.source == Address::UNSPECIFIED || nat.is_wan_address(ip.source);
    if !own && nat.settings.disconnected != 0 {
        return Err(DropReason::Disconnected);
    }
    if nat.settings.routed != 0 {
        return Ok(());
    }
    match send(nat, skb, headers, own) {
        // An error about an admitted packet quotes its internal destination.
        Err(DropReason::IcmpError) if own && quotes_own_address(nat, skb, headers) => {}
        Err(reason @ (DropReason::IcmpError | DropReason::Unsolicited | DropReason::SessionCollision)) => {
            return Err(reason);
        }
        // The gateway's own packets need no translation, so they leave even when none can be had.
        Err(reason) if !own => return Err(reason),
        _ => {}
    }
    if ip.is_fragment() { fragment::renumber(nat, skb, headers) } else { Ok(()) }
}

#[inline(always)]
fn quotes_own_address(nat: &Nat, skb: &Skb, headers: &Headers) -> bool {
    skb.load(headers.transport() + ICMP_LEN + End::Destination.address())
        .is_some_and(|to| nat.is_wan_address(to))
}

#[inline(always)]
fn send(nat: &Nat, skb: &Skb, headers: &Headers, own: bool) -> Result<(), DropReason> {
    let ip = &headers.ip;
    if ip.has_options() {
        return Err(DropReason::IpOptions);
    } else if ip.fragment_offset() != 0 {
        return if own { Ok(()) } else { send_later_fragment(nat, skb, headers) };
    }
    let mut packet = Packet::default();
    match packet.read(skb, headers, Direction::OUTBOUND) {
        Err(DropReason::IcmpError) => return icmp::translate(nat, skb, headers, Direction::OUTBOUND),
        parsed => parsed?,
    }
    // Only the external address is shared, and nothing answers to a group's.
    if own && (!nat.is_external(ip.source) || ip.destination.is_multicast_or_broadcast()) {
        return Ok(());
    }
    let flow = match outbound_flow(nat, skb, &packet) {
        Err(DropReason::NoSession) if own && refuses_too_soon(nat, &packet) => {
            return Err(DropReason::Unsolicited);
        }
        Err(_) if own && is_taken_by_host(nat, &packet.key.near) => return Err(DropReason::SessionCollision),
        flow => flow?,
    };
    if skb.is_forwarded() && has_ports(ip.protocol) {
        session::offload(flow, ip.protocol, flow.state());
    }
    let to = flow.translated(&packet.key);
    if to != packet.key.near {
        set_endpoint(skb, headers, End::Source, &to)?;
        finish(nat, skb, headers, &packet);
    }
    Ok(())
}

/// The answers to a packet from this endpoint would not reach the gateway.
#[inline(always)]
fn is_taken_by_host(nat: &Nat, external: &Endpoint) -> bool {
    lookup(&MAPPINGS, external)
        .is_some_and(|holder| holder.is_live(nat.now) && holder.internal.address != external.address)
}

/// It has no port, and needs none: all of a subscriber's mappings are on one address.
#[inline(always)]
fn send_later_fragment(nat: &Nat, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    if nat.settings.external == Address::UNSPECIFIED {
        return Err(DropReason::NoExternalAddress);
    }
    fragment::check(headers)?;
    let mut external = Endpoint::default();
    pool::allot(nat, headers.ip.source, &mut external)?;
    nat.count(Counter::TranslatedByTc, 1);
    set_address(skb, headers, End::Source, external.address)
}

/// Whether this is the gateway's own refusal of a SYN to a port that a host may be about to take. The
/// SYN may be half of a simultaneous open, which a reset would end (RFC 5382 REQ-4).
#[inline(always)]
fn refuses_too_soon(nat: &Nat, packet: &Packet) -> bool {
    packet.segment.flags() == TcpFlags::RST | TcpFlags::ACK
        && (nat.settings.first_port..=nat.settings.last_port).contains(&packet.key.near.port.number())
}

/// What belongs to no mapping is left as it is, for the gateway itself.
#[inline(always)]
fn translate_inbound(nat: &Nat, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    let mut packet = Packet::default();
    match packet.read(skb, headers, Direction::INBOUND) {
        Ok(()) => {}
        Err(DropReason::IcmpError) => {
            return match icmp::translate(nat, skb, headers, Direction::INBOUND) {
                Err(DropReason::IcmpError) => Ok(()),
                other => other,
            };
        }
        Err(_) => return Ok(()),
    }
    // An option such as Record Route would carry internal addresses back out.
    if headers.ip.has_options() {
        return open::receiver(nat, skb, &packet.key).map_or(Ok(()), |_| Err(DropReason::IpOptions));
    }
    let Some(flow) = inbound_flow(nat, skb, &packet)? else { return Ok(()) };
    let to = flow.translated(&packet.key);
    if to.address != packet.key.near.address {
        nat.admit(skb)?;
    }
    if to != packet.key.near {
        set_endpoint(skb, headers, End::Destination, &to)?;
        finish(nat, skb, headers, &packet);
    }
    Ok(())
}

#[inline(always)]
fn finish(nat: &Nat, skb: &Skb, headers: &Headers, packet: &Packet) {
    if packet.segment.any(TcpFlags::SYN) {
        mss::clamp(skb, headers, nat.settings.mss.into());
    }
    nat.count(Counter::TranslatedByTc, skb.segments());
}

/// Keeps a neighbour on the WAN from routing straight to an internal address.
#[inline(always)]
fn check_destination(nat: &Nat, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    let ip = &headers.ip;
    let allowed = ip.destination.is_multicast_or_broadcast()
        || nat.is_wan_address(ip.destination)
        // A DHCP offer is sent to an address that the WAN does not have yet (RFC 2131 §4.1).
        || (ip.protocol == UDP
            && ip.fragment_offset() == 0
            && skb.load(headers.transport() + End::Destination.port(UDP)) == Some(DHCP_CLIENT)
            && skb.hide_from_stack());
    if allowed { Ok(()) } else { Err(DropReason::ForeignDestination) }
}
