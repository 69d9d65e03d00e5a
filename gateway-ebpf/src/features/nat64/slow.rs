//! Changes a packet's family, on the detour.

use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, ICMP, UDP};
use gateway_common::ipv6::ICMPV6;
use gateway_common::stand_in::Identity;

use super::prefix::{is_in_prefix, may_embed, prefix};
use super::{error, held, own_error};
use crate::base::context::Context;
use crate::base::kernel::{Bytes, ETHERNET_LEN, Skb};
use crate::base::verdict::Stop;
use crate::net::ipv4::{Headers, IPV4_LEN};
use crate::net::ipv6::{FRAGMENT_LEN, Headers6, IPV6_LEN, Ipv6, MINIMUM_MTU};
use crate::net::packet::is_error_type;
use crate::net::rfc7915::{header, transport};
use crate::state::stand_in;

const REDIRECT: u8 = 5;

/// The type of an ICMP message, if the packet begins one.
#[inline(always)]
fn icmp_type(skb: &Skb, transport: usize, begins_one: bool) -> Option<u8> {
    skb.load(transport).filter(|_| begins_one)
}

#[inline(always)]
pub fn to_ipv4(cx: &Context, skb: &Skb, headers: &Headers6) -> Result<(), Stop> {
    if is_in_prefix(&headers.ip.source) {
        return Err(DropReason::SpoofedSource.into());
    }
    let is_first = headers.fragment.offset() == 0;
    if let Some(..128) = icmp_type(skb, headers.transport(), is_first && headers.protocol == ICMPV6) {
        return Ok(error::to_ipv4(cx, skb, headers)?);
    }
    let result = packet_to_ipv4(cx, skb, headers);
    if is_first && let Err(reason) = result {
        own_error::to_ipv6_host(cx, skb, headers, reason);
    }
    if !result? {
        return Ok(());
    }
    let mut new = Headers::default();
    new.read(skb, ETHERNET_LEN)?;
    Err(held::pass(cx, skb, &new))
}

global_fn!(
    /// Says whether the result is a fragment of ICMP, whose checksum depends on the other fragments.
    fn packet_to_ipv4(cx: &Context, skb: &Skb, headers: &Headers6) -> Result<bool, DropReason> {
        let (old, prefix) = (&headers.ip, prefix().ok_or(DropReason::ForeignDestination)?);
        let (mut source, destination) = (Address::UNSPECIFIED, prefix.extract(&old.destination));
        // Removing a header that was fragmented would shift the later fragments (RFC 7915 §5.1.1).
        let fragmented_header =
            headers.has_fragment_header() && headers.fragment.next_header != headers.protocol;
        if !may_embed(cx, prefix, destination) {
            return Err(DropReason::NotGlobal);
        } else if headers.routing != 0 || fragmented_header {
            return Err(DropReason::ExtensionHeaders);
        }
        let protocol = header::protocol_in_ipv4(headers.protocol).ok_or(DropReason::UnsupportedProtocol)?;
        let (transport, is_first) = (headers.transport(), headers.fragment.offset() == 0);
        if is_first {
            transport::check(protocol, transport, headers.end())?;
            // IPv6 has no UDP without a checksum (RFC 8200 §8.1).
            if protocol == UDP && transport::lacks_checksum(skb, transport) {
                return Err(DropReason::Malformed);
            }
        }
        stand_in::ensure(cx, &Identity::ipv6_host(old.source), &mut source)?;
        let mut new = Headers::default();
        // The kernel counts a hop on each side of the detour.
        new.ip = header::from_ipv6(headers, (source, destination), protocol, old.hop_limit.saturating_add(1));
        transport::translate(skb, &new, old, transport as u32)?;
        skb.become_ipv4(transport - ETHERNET_LEN, IPV4_LEN)
            .and_then(|()| skb.store(ETHERNET_LEN, &new.ip))
            .ok_or(DropReason::RewriteFailed)?;
        Ok(protocol == ICMP && new.ip.is_fragment())
    }
);

#[inline(always)]
pub fn to_ipv6(cx: &Context, skb: &Skb, headers: &Headers, host: &Identity) -> Result<(), Stop> {
    let ip = &headers.ip;
    match icmp_type(skb, headers.transport(), ip.protocol == ICMP && ip.fragment_offset() == 0) {
        Some(icmp_type) if is_error_type(icmp_type) => Ok(error::to_ipv6(cx, skb, headers, host)?),
        // The kernel sends redirects about a hairpin, which leaves by the link that it came from.
        Some(REDIRECT) => Err(Stop::Taken),
        _ if packet_to_ipv6(cx, skb, headers, host)? => Err(held::pass(cx, skb, headers)),
        _ => Ok(()),
    }
}

global_fn!(
    /// Says whether the result has a Fragment header, and so may have to wait or be split.
    fn packet_to_ipv6(
        cx: &Context,
        skb: &Skb,
        headers: &Headers,
        host: &Identity,
    ) -> Result<bool, DropReason> {
        let (old, prefix) = (&headers.ip, prefix().ok_or(DropReason::ForeignDestination)?);
        if !may_embed(cx, prefix, old.source) {
            return Err(DropReason::NotGlobal);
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
            return Ok(false);
        }
        skb.store(ETHERNET_LEN + IPV6_LEN, &header::fragment(old, protocol))
            .ok_or(DropReason::RewriteFailed)?;
        Ok(true)
    }
);
