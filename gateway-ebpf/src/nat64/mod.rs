//! NAT64 (RFC 6146), as the stateless translation of RFC 7915 in front of NAT44.
//!
//! An IPv6 host appears to the NAT under its stand-in address.

mod body;
mod error;
pub mod fast;
mod header;
mod held;
pub mod options;
mod refusal;
mod transport;

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, ICMP, UDP};
use gateway_common::ipv6::{Address6, ICMPV6};
use gateway_common::nat64::Prefix;
use gateway_common::settings::Features;
use gateway_common::stand_in::Identity;

use crate::alone::alone;
use crate::kernel::{Bytes, Skb, is_on, only};
use crate::maps::Nat;
use crate::packet::{ETHERNET_LEN, Headers, IPV4_LEN};
use crate::packet6::{FRAGMENT_LEN, Headers6, IPV6_LEN, Ipv6, MINIMUM_MTU};
use crate::{Stop, stand_in};

const REDIRECT: u8 = 5;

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

alone!(
    /// `start` is the offset of the IPv6 header.
    pub fn check_from_lan(nat, skb: &Skb, start: u32) -> Result<(), DropReason> = inspect
);

#[inline(always)]
fn inspect(nat: &Nat, skb: &Skb, start: u32) -> Result<(), DropReason> {
    let mut ip = Ipv6::default();
    let Some(prefix) = prefix() else { return Ok(()) };
    if skb.interface() == nat.settings.detour || !skb.load_into(start as usize, &mut ip) {
        return Ok(());
    } else if prefix.contains(&ip.source) {
        return Err(DropReason::SpoofedSource);
    } else if ip.next_header == ICMPV6 && prefix.contains(&ip.destination) {
        error::vouch(nat, skb, start as usize + IPV6_LEN, &mut ip);
    }
    Ok(())
}

/// Whether the prefix may stand for this address. Behind another NAT the external one is not global, and
/// yet a hairpin, which never leaves the gateway, comes from it (RFC 6146 §3.8).
#[inline(always)]
fn may_embed(nat: &Nat, prefix: &Prefix, address: Address) -> bool {
    prefix.may_embed(address) || (nat.is_external(address) && nat.settings.public != Address::UNSPECIFIED)
}

/// The source of an error whose own the prefix cannot stand for: the gateway's outermost address, or else
/// the destination of the packet in error. To drop the error would break path MTU discovery.
#[inline(always)]
fn substitute(nat: &Nat, prefix: &Prefix, destination: Address) -> Address6 {
    let (public, external) = (nat.settings.public, nat.settings.external);
    let outermost = if public == Address::UNSPECIFIED { external } else { public };
    prefix.embed(if prefix.may_embed(outermost) { outermost } else { destination })
}

/// The type of an ICMP message, if the packet begins one.
#[inline(always)]
fn icmp_type(skb: &Skb, transport: usize, begins_one: bool) -> Option<u8> {
    skb.load(transport).filter(|_| begins_one)
}

#[inline(always)]
pub fn to_ipv4(nat: &Nat, skb: &Skb, headers: &Headers6) -> Result<(), Stop> {
    if prefix().is_some_and(|prefix| prefix.contains(&headers.ip.source)) {
        return Err(DropReason::SpoofedSource.into());
    }
    let is_first = headers.fragment.offset() == 0;
    if let Some(..128) = icmp_type(skb, headers.transport(), is_first && headers.protocol == ICMPV6) {
        return Ok(error::to_ipv4(nat, skb, headers)?);
    }
    let result = packet_to_ipv4(nat, skb, headers);
    if is_first && let Err(Stop::Dropped(reason)) = result {
        refusal::to_ipv6_host(nat, skb, headers, reason as u32);
    }
    result
}

alone!(fn packet_to_ipv4(nat, skb: &Skb, headers: &Headers6) -> Result<(), Stop> = translate_ipv6);

#[inline(always)]
fn translate_ipv6(nat: &Nat, skb: &Skb, headers: &Headers6) -> Result<(), Stop> {
    let (old, prefix) = (&headers.ip, prefix().ok_or(DropReason::ForeignDestination)?);
    let (mut source, destination) = (Address::UNSPECIFIED, prefix.extract(&old.destination));
    // Removing a header that was fragmented would shift the later fragments (RFC 7915 §5.1.1).
    let fragmented_header = headers.has_fragment_header() && headers.fragment.next_header != headers.protocol;
    if !may_embed(nat, prefix, destination) {
        return Err(DropReason::NotGlobal.into());
    } else if headers.routing != 0 || fragmented_header {
        return Err(DropReason::ExtensionHeaders.into());
    }
    let protocol = header::protocol_in_ipv4(headers.protocol).ok_or(DropReason::UnsupportedProtocol)?;
    let (transport, is_first) = (headers.transport(), headers.fragment.offset() == 0);
    if is_first {
        transport::check(protocol, transport, headers.end())?;
        // IPv6 has no UDP without a checksum (RFC 8200 §8.1).
        if protocol == UDP && transport::lacks_checksum(skb, transport) {
            return Err(DropReason::Malformed.into());
        }
    }
    stand_in::ensure(nat, &Identity::ipv6_host(old.source), &mut source)?;
    let mut new = Headers::default();
    // The kernel counts a hop on each side of the detour.
    new.ip = header::from_ipv6(headers, (source, destination), protocol, old.hop_limit.saturating_add(1));
    transport::translate(skb, &new, old, transport as u32)?;
    skb.become_ipv4(transport - ETHERNET_LEN, IPV4_LEN)
        .and_then(|()| skb.store(ETHERNET_LEN, &new.ip))
        .ok_or(DropReason::RewriteFailed)?;
    if protocol == ICMP && new.ip.is_fragment() { Err(held::pass(nat, skb, &new)) } else { Ok(()) }
}

#[inline(always)]
pub fn to_ipv6(nat: &Nat, skb: &Skb, headers: &Headers, host: &Identity) -> Result<(), Stop> {
    let ip = &headers.ip;
    match icmp_type(skb, headers.transport(), ip.protocol == ICMP && ip.fragment_offset() == 0) {
        Some(3 | 11 | 12) => Ok(error::to_ipv6(nat, skb, headers, host)?),
        // The kernel sends these about a hairpin, which leaves by the link that it came from.
        Some(REDIRECT) => Err(Stop::Taken),
        _ => packet_to_ipv6(nat, skb, headers, host),
    }
}

alone!(fn packet_to_ipv6(nat, skb: &Skb, headers: &Headers, host: &Identity) -> Result<(), Stop> = translate_ipv4);

#[inline(always)]
fn translate_ipv4(nat: &Nat, skb: &Skb, headers: &Headers, host: &Identity) -> Result<(), Stop> {
    let (old, prefix) = (&headers.ip, prefix().ok_or(DropReason::ForeignDestination)?);
    if !may_embed(nat, prefix, old.source) {
        return Err(DropReason::NotGlobal.into());
    }
    let protocol = header::protocol_in_ipv6(old.protocol).ok_or(DropReason::UnsupportedProtocol)?;
    if old.fragment_offset() == 0 {
        transport::check(old.protocol, headers.transport(), headers.end())?;
    }
    if protocol == UDP && !old.is_fragment() && transport::lacks_checksum(skb, headers.transport()) {
        transport::add_checksum(skb, headers)?;
    }
    let too_long = old.may_fragment() && usize::from(headers.payload_len()) + IPV6_LEN > MINIMUM_MTU;
    let extension = if too_long || old.is_fragment() { FRAGMENT_LEN } else { 0 };
    let mut ip = Ipv6::default();
    (ip.source, ip.destination) = (prefix.embed(old.source), host.ipv6);
    header::describe_in_ipv6(&mut ip, headers, protocol, extension);
    ip.hop_limit = old.ttl.saturating_add(1);
    transport::translate(skb, headers, &ip, headers.transport() as u32)?;
    skb.become_ipv6(old.header_len(), IPV6_LEN + extension)
        .and_then(|()| skb.store(ETHERNET_LEN, &ip))
        .ok_or(DropReason::RewriteFailed)?;
    if extension == 0 {
        return Ok(());
    }
    skb.store(ETHERNET_LEN + IPV6_LEN, &header::fragment(old, protocol)).ok_or(DropReason::RewriteFailed)?;
    Err(held::pass(nat, skb, headers))
}
