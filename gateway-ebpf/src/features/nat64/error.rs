//! ICMP errors, with the packets that they quote (RFC 7915 §4.3, §5.3).
//!
//! NAT44 judges whether an error belongs to a session, on the IPv4 side.

use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, ICMP};
use gateway_common::icmp64::Error;
use gateway_common::ipv6::ICMPV6;
use gateway_common::stand_in::Identity;

use super::prefix::{may_embed, prefix, substitute};
use crate::base::context::Context;
use crate::base::kernel::{Bytes, ETHERNET_LEN, Skb};
use crate::net::ipv4::{Headers, ICMP_LEN, IPV4_LEN};
use crate::net::ipv6::{FRAGMENT_LEN, Headers6, IPV6_LEN, Ipv6};
use crate::net::rfc7915::error_body::{self, Parts};
use crate::net::rfc7915::{header, transport};
use crate::net::{checksum, icmp_error};
use crate::state::stand_in;

global_fn!(
    /// The NAT has checked the sums of an error that the gateway did not make itself.
    pub fn to_ipv6(cx: &Context, skb: &Skb, headers: &Headers, host: &Identity) -> Result<(), DropReason> {
        let (old, prefix) = (&headers.ip, prefix().ok_or(DropReason::ForeignDestination)?);
        let (mut quoted, mut ip, mut error) = (Headers::default(), Ipv6::default(), Error::default());
        quoted.read(skb, headers.transport() + ICMP_LEN)?;
        if old.is_fragment() || quoted.ip.fragment_offset() != 0 || quoted.ip.source != old.destination {
            return Err(DropReason::IcmpError);
        }
        let protocol = header::protocol_in_ipv6(quoted.ip.protocol).ok_or(DropReason::IcmpError)?;
        let extension = if quoted.ip.is_fragment() { FRAGMENT_LEN } else { 0 };
        (ip.source, ip.destination) = (host.ipv6, prefix.embed(quoted.ip.destination));
        header::describe_in_ipv6(&mut ip, &quoted, protocol, extension);
        let parts = Parts {
            icmp: headers.transport() as u32,
            quoted_transport: quoted.transport() as u32,
            new_header_len: (IPV6_LEN + extension) as u32,
        };
        look_up(skb, parts.icmp, quoted.ip.total_len().into(), &mut error)?;
        transport::translate(skb, &quoted, &ip, parts.quoted_transport)?;
        error_body::rearrange(skb, &parts, &mut error)?;
        const QUOTE: usize = ETHERNET_LEN + IPV6_LEN + ICMP_LEN;
        skb.store(QUOTE, &ip).ok_or(DropReason::RewriteFailed)?;
        if extension != 0 {
            skb.store(QUOTE + IPV6_LEN, &header::fragment(&quoted.ip, protocol))
                .ok_or(DropReason::RewriteFailed)?;
        }
        ip.source = if may_embed(cx, prefix, old.source) {
            prefix.embed(old.source)
        } else {
            substitute(cx, prefix, quoted.ip.destination)
        };
        ip.destination = host.ipv6;
        let len = skb.len().wrapping_sub(ETHERNET_LEN + IPV6_LEN) as u16;
        ip.describe(old.type_of_service, len, ICMPV6, old.ttl.saturating_add(1));
        icmp_error::finish_ipv6(skb, &ip).ok_or(DropReason::RewriteFailed)?;
        // The gateway's own error has no mark yet, and from here on it is forwarded.
        cx.admit(skb)
    }
);

global_fn!(
    /// Whoever sent it, the error goes on from the host's stand-in, which the NAT makes its external address.
    pub fn to_ipv4(cx: &Context, skb: &Skb, headers: &Headers6) -> Result<(), DropReason> {
        let (old, icmp) = (&headers.ip, headers.transport());
        let len = headers.end().wrapping_sub(icmp) as u16;
        if headers.fragment.has_more() || headers.routing != 0 {
            return Err(DropReason::IcmpError);
        } else if header::covered_in_ipv6(old, ICMP, len).plus(checksum::sum(skb, icmp, headers.end())).fold()
            != u16::MAX
        {
            return Err(DropReason::Malformed);
        }
        let (mut quoted, mut new, mut error) = (Headers6::default(), Headers::default(), Error::default());
        read_quote(cx, skb, icmp as u32, &mut quoted, &mut new)?;
        if quoted.ip.source != old.destination {
            return Err(DropReason::IcmpError);
        }
        let parts = Parts {
            icmp: icmp as u32,
            quoted_transport: quoted.transport() as u32,
            new_header_len: IPV4_LEN as u32,
        };
        let shrinkage = IPV6_LEN - IPV4_LEN + if quoted.has_fragment_header() { FRAGMENT_LEN } else { 0 };
        look_up(skb, parts.icmp, shrinkage as u32, &mut error)?;
        transport::translate(skb, &new, &quoted.ip, parts.quoted_transport)?;
        error_body::rearrange(skb, &parts, &mut error)?;
        skb.store(ETHERNET_LEN + IPV4_LEN + ICMP_LEN, &new.ip).ok_or(DropReason::RewriteFailed)?;
        let len = skb.len().wrapping_sub(ETHERNET_LEN + IPV4_LEN) as u16;
        new.ip = header::ipv4(old, (new.ip.destination, new.ip.source), ICMP, (len, len));
        new.ip.ttl = old.hop_limit.saturating_add(1);
        icmp_error::finish_ipv4(skb, ETHERNET_LEN, &mut new.ip).ok_or(DropReason::RewriteFailed)
    }
);

global_fn!(
    /// Reads the packet that the ICMPv6 error at `icmp` quotes, and sets `new` to its IPv4 header.
    fn read_quote(
        cx: &Context,
        skb: &Skb,
        icmp: u32,
        quoted: &mut Headers6,
        new: &mut Headers,
    ) -> Result<(), DropReason> {
        quoted.read(skb, icmp as usize + ICMP_LEN)?;
        let prefix =
            prefix().filter(|prefix| prefix.contains(&quoted.ip.source)).ok_or(DropReason::IcmpError)?;
        let remote = prefix.extract(&quoted.ip.source);
        let host = stand_in::of(&Identity::ipv6_host(quoted.ip.destination)).unwrap_or(Address::UNSPECIFIED);
        if host == Address::UNSPECIFIED || quoted.fragment.offset() != 0 || !may_embed(cx, prefix, remote) {
            return Err(DropReason::IcmpError);
        }
        let protocol = header::protocol_in_ipv4(quoted.protocol).ok_or(DropReason::IcmpError)?;
        new.ip = header::from_ipv6(quoted, (remote, host), protocol, quoted.ip.hop_limit);
        Ok(())
    }
);

global_fn!(
    /// Sets `new` to the other family's header for the one at `icmp`. `len` is what the table asks for.
    fn look_up(skb: &Skb, icmp: u32, len: u32, new: &mut Error) -> Result<(), DropReason> {
        let old = skb.load::<Error>(icmp as usize).ok_or(DropReason::Malformed)?;
        *new = if skb.is_ipv4() { old.to_ipv6(len as u16) } else { old.to_ipv4(len) }
            .ok_or(DropReason::IcmpError)?;
        Ok(())
    }
);
