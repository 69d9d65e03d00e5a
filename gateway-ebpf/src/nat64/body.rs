//! Moves the body of an ICMP error to its place behind new headers, and sums it.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::Shared;
use gateway_common::checksum::Sum;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::ICMP;
use gateway_common::icmp64::{Error, ROOM_IN_IPV6};

use super::header;
use crate::alone::{alone, plain};
use crate::kernel::{Bytes, Skb};
use crate::packet::{ETHERNET_LEN, End, ICMP_LEN, IPV4_LEN, Ipv4};
use crate::packet6::{IPV6_LEN, Ipv6};
use crate::sum;

plain!(Error, Parts);

/// RFC 792 has an error quote this much of the transport header at least.
const QUOTED_LEN: u32 = 8;

/// One for the quote, and one for an extension.
#[map(name = "error_parts")]
static BUFFERS: PerCpuArray<Shared<[u8; ROOM_IN_IPV6]>> = PerCpuArray::with_max_entries(2, 0);

/// Where an error's parts are before its translation.
#[repr(C)]
pub struct Parts {
    pub icmp: u32,
    pub quoted_transport: u32,
    /// The length that the quoted IP header will have.
    pub new_header_len: u32,
}

alone!(
    /// Gives the packet the other family and the ICMP header `new`. The outer and the quoted IP header
    /// are left to be written.
    pub fn rearrange(skb: &Skb, parts: &Parts, new: &mut Error) -> Result<(), DropReason> = move_parts
);

#[inline(always)]
fn move_parts(skb: &Skb, parts: &Parts, new: &mut Error) -> Result<(), DropReason> {
    let (to_ipv6, start, end) = (skb.is_ipv4(), parts.icmp + ICMP_LEN as u32, skb.len() as u32);
    let old = skb.load::<Error>(parts.icmp as usize).ok_or(DropReason::Malformed)?;
    let quote_end = start + old.quote_len(!to_ipv6, end.saturating_sub(start));
    let rest = quote_end.saturating_sub(parts.quoted_transport);
    if rest < QUOTED_LEN {
        return Err(DropReason::Malformed);
    }
    let body = new.fit(to_ipv6, parts.new_header_len + rest, end - quote_end);
    let (rest, old_len) = (body.quote - parts.new_header_len, parts.icmp as usize - ETHERNET_LEN);
    let icmp = ETHERNET_LEN + if to_ipv6 { IPV6_LEN } else { IPV4_LEN };
    let (Some(quote), Some(extension)) = (BUFFERS.get(0), BUFFERS.get(1)) else {
        return Err(DropReason::RewriteFailed);
    };
    let done = skb.copy_out(parts.quoted_transport as usize, quote, rest)
        && (body.extension == 0 || skb.copy_out(quote_end as usize, extension, body.extension))
        && if to_ipv6 { skb.become_ipv6(old_len, IPV6_LEN) } else { skb.become_ipv4(old_len, IPV4_LEN) }.is_some()
        && skb.copy_in(icmp + ICMP_LEN + parts.new_header_len as usize, quote, rest)
        // The packet grows by zeros, which are the padding.
        && (body.extension == 0
            || skb.copy_in(icmp + ICMP_LEN + body.padded_quote as usize, extension, body.extension))
        && skb.store(icmp, new).is_some();
    if done { Ok(()) } else { Err(DropReason::RewriteFailed) }
}

/// Makes the first `len` bytes from `start` on the quote of `error`, behind room for an IP header.
#[inline(always)]
pub fn quote(skb: &Skb, (start, len): (usize, usize), header_len: usize, error: &Error) -> Option<()> {
    let (buffer, icmp) = (BUFFERS.get(0)?, start + header_len);
    (skb.copy_out(start, buffer, len as u32) && skb.copy_in(icmp + ICMP_LEN, buffer, len as u32))
        .then_some(())?;
    skb.store(icmp, error)
}

/// Writes the error's IP header at `start`, and its checksum, which is zero so far.
#[inline(always)]
pub fn finish_ipv4(skb: &Skb, start: usize, ip: &mut Ipv4) -> Option<()> {
    ip.seal();
    skb.store(start, ip)?;
    store_checksum(skb, start + IPV4_LEN, Sum::default())
}

#[inline(always)]
pub fn finish_ipv6(skb: &Skb, ip: &Ipv6) -> Option<()> {
    skb.store(ETHERNET_LEN, ip)?;
    store_checksum(skb, ETHERNET_LEN + IPV6_LEN, header::covered_in_ipv6(ip, ICMP, ip.payload_len()))
}

#[inline(always)]
fn store_checksum(skb: &Skb, icmp: usize, pseudo_header: Sum) -> Option<()> {
    skb.store(icmp + End::checksum(ICMP), &!pseudo_header.plus(sum::of(skb, icmp, skb.len())).fold())
}
