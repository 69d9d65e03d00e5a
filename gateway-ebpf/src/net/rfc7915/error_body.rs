//! Moves the body of an ICMP error to its place behind new headers.

use gateway_common::counters::DropReason;
use gateway_common::icmp64::Error;
use zerocopy::{FromBytes, IntoBytes};

use crate::base::kernel::{Bytes, ETHERNET_LEN, Skb};
use crate::net::icmp_error;
use crate::net::ipv4::{ICMP_LEN, IPV4_LEN};
use crate::net::ipv6::IPV6_LEN;
use crate::net::quote::QUOTED_LEN;

/// Where an error's parts are before its translation.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Parts {
    pub icmp: u32,
    pub quoted_transport: u32,
    /// The length that the quoted IP header will have.
    pub new_header_len: u32,
}

global_fn!(
    /// Gives the packet the other family and the ICMP header `new`. The outer and the quoted IP header
    /// are left to be written.
    pub fn rearrange(skb: &Skb, parts: &Parts, new: &mut Error) -> Result<(), DropReason> {
        let (to_ipv6, start, end) = (skb.is_ipv4(), parts.icmp + ICMP_LEN as u32, skb.len() as u32);
        let old = skb.load::<Error>(parts.icmp as usize).ok_or(DropReason::Malformed)?;
        let quote_end = start + old.quote_len(!to_ipv6, end.saturating_sub(start));
        let rest = quote_end.saturating_sub(parts.quoted_transport);
        if rest < QUOTED_LEN as u32 {
            return Err(DropReason::Malformed);
        }
        let body = new.fit(to_ipv6, parts.new_header_len + rest, end - quote_end);
        let (rest, old_len) = (body.quote - parts.new_header_len, parts.icmp as usize - ETHERNET_LEN);
        let icmp = ETHERNET_LEN + if to_ipv6 { IPV6_LEN } else { IPV4_LEN };
        let (quote, extension) = icmp_error::buffers().ok_or(DropReason::RewriteFailed)?;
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
);
