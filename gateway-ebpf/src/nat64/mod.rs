//! NAT64 (RFC 6146), as the stateless translation of RFC 7915 in front of NAT44.
//!
//! An IPv6 host appears to the NAT under its stand-in address.

pub mod fast;
mod header;

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::checksum::Sum;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, ICMP, TCP, UDP};
use gateway_common::nat64::Prefix;
use gateway_common::settings::Features;
use gateway_common::stand_in::Identity;

use crate::alone::alone;
use crate::kernel::{Bytes, Skb, is_on, only};
use crate::maps::Nat;
use crate::packet::{ETHERNET_LEN, End, Headers, IPV4_LEN, Ipv4};
use crate::packet6::{FRAGMENT, FRAGMENT_LEN, Fragment6, Headers6, IPV6_LEN, Ipv6, MINIMUM_MTU};
use crate::{Stop, detour, stand_in};

#[map(name = "nat64")]
static PREFIX: Array<Prefix> = Array::pinned(1, 0);

/// `None` while NAT64 is off.
#[inline(always)]
pub fn prefix() -> Option<&'static Prefix> {
    if is_on(Features::NAT64) { only(&PREFIX) } else { None }
}

/// Only the LANs are served, and only the translator sends from the prefix (RFC 6146 §5.3, §5.4).
#[inline(always)]
pub fn check_from_wan(ip: &Ipv6) -> Result<(), DropReason> {
    match prefix() {
        Some(prefix) if prefix.contains(&ip.source) => Err(DropReason::SpoofedSource),
        Some(prefix) if prefix.contains(&ip.destination) => Err(DropReason::ForeignDestination),
        _ => Ok(()),
    }
}

alone!(pub fn to_ipv4(nat, skb: &Skb, headers: &Headers6) -> Result<(), Stop> = translate_ipv6);

#[inline(always)]
fn translate_ipv6(nat: &Nat, skb: &Skb, headers: &Headers6) -> Result<(), Stop> {
    let (old, prefix) = (&headers.ip, prefix().ok_or(DropReason::ForeignDestination)?);
    let (mut source, destination) = (Address::UNSPECIFIED, prefix.extract(&old.destination));
    if prefix.contains(&old.source) {
        return Err(DropReason::SpoofedSource.into());
    } else if !prefix.may_embed(destination) {
        return Err(DropReason::NotGlobal.into());
    } else if headers.routing != 0 {
        return Err(DropReason::ExtensionHeaders.into());
    }
    let protocol = header::protocol_in_ipv4(headers.protocol).ok_or(DropReason::UnsupportedProtocol)?;
    stand_in::ensure(nat, &Identity::ipv6_host(old.source), &mut source)?;
    let len = headers.end().wrapping_sub(headers.transport()) as u16;
    let mut ip = header::ipv4(old, (source, destination), protocol, len);
    // The kernel counts a hop on each side of the detour.
    ip.ttl = old.hop_limit.saturating_add(1);
    if headers.has_fragment_header() {
        let fragment = &headers.fragment;
        ip.set_fragment(
            (u32::from_be(fragment.identification) as u16).to_be(),
            fragment.offset(),
            fragment.has_more(),
        );
    }
    ip.seal();
    if headers.fragment.offset() == 0 {
        let (from, to) = (header::covered_in_ipv6(old, protocol, len), header::covered_in_ipv4(&ip));
        translate_transport(skb, headers.transport(), &ip, Sum::default().exchange(from, to))?;
    }
    let rewritten = skb
        .become_ipv4(headers.transport() - ETHERNET_LEN, IPV4_LEN)
        .and_then(|()| skb.store(ETHERNET_LEN, &ip));
    Ok(rewritten.ok_or(DropReason::RewriteFailed)?)
}

alone!(pub fn to_ipv6(nat, skb: &Skb, headers: &Headers, host: &Identity) -> Result<(), Stop> = translate_ipv4);

#[inline(always)]
fn translate_ipv4(nat: &Nat, skb: &Skb, headers: &Headers, host: &Identity) -> Result<(), Stop> {
    let (old, prefix) = (&headers.ip, prefix().ok_or(DropReason::ForeignDestination)?);
    if !prefix.may_embed(old.source) {
        return Err(DropReason::NotGlobal.into());
    }
    let protocol = header::protocol_in_ipv6(old.protocol).ok_or(DropReason::UnsupportedProtocol)?;
    let len = headers.end().wrapping_sub(headers.transport()) as u16;
    let too_long = old.may_fragment() && usize::from(len) + IPV6_LEN > MINIMUM_MTU;
    let extension = if too_long || old.is_fragment() { FRAGMENT_LEN } else { 0 };
    let mut ip = Ipv6::default();
    (ip.source, ip.destination) = (prefix.embed(old.source), host.ipv6);
    let next_header = if extension == 0 { protocol } else { FRAGMENT };
    ip.describe(old.type_of_service, len + extension as u16, next_header, old.ttl.saturating_add(1));
    if old.fragment_offset() == 0 {
        let (from, to) = (header::covered_in_ipv4(old), header::covered_in_ipv6(&ip, old.protocol, len));
        translate_transport(skb, headers.transport(), old, Sum::default().exchange(from, to))?;
    }
    skb.become_ipv6(old.header_len(), IPV6_LEN + extension)
        .and_then(|()| skb.store(ETHERNET_LEN, &ip))
        .ok_or(DropReason::RewriteFailed)?;
    if extension == 0 {
        return Ok(());
    }
    let identification = u32::from(u16::from_be(old.identification)).to_be();
    let fragment =
        Fragment6::new(protocol, identification, old.fragment_offset() as u16, old.has_more_fragments());
    skb.store(ETHERNET_LEN + IPV6_LEN, &fragment).ok_or(DropReason::RewriteFailed)?;
    Err(detour::split(nat, skb))
}

/// `ip` is the packet's IPv4 header, and `change` that of the pseudo-header.
#[inline(always)]
fn translate_transport(skb: &Skb, transport: usize, ip: &Ipv4, mut change: Sum) -> Result<(), DropReason> {
    let place = transport + End::checksum(ip.protocol);
    let checksum = skb.load::<u16>(place).ok_or(DropReason::Malformed)?;
    let checksum = match ip.protocol {
        TCP => change.apply(checksum),
        UDP if checksum != 0 => change.apply_udp(checksum),
        ICMP if !ip.is_fragment() => {
            let old = skb.load::<u8>(transport).ok_or(DropReason::Malformed)?;
            let new = header::echo_type(old, skb.is_ipv6()).ok_or(DropReason::UnsupportedProtocol)?;
            skb.store(transport, &new).ok_or(DropReason::RewriteFailed)?;
            change = change.replace(old.into(), new.into());
            change.apply(checksum)
        }
        _ => return Err(DropReason::UnsupportedProtocol),
    };
    skb.store(place, &checksum).ok_or(DropReason::RewriteFailed)
}
