//! The ICMP errors that the translator itself sends about packets that it drops.

use gateway_common::counters::DropReason;
use gateway_common::icmp64::{Error, ROOM_IN_IPV4, ROOM_IN_IPV6};

use super::prefix::{prefix, substitute};
use crate::base::context::Context;
use crate::base::kernel::{Bytes, ETHERNET_LEN, Skb};
use crate::net::icmp_error::{Cause, Permit};
use crate::net::ipv4::Headers;
use crate::net::ipv6::{Headers6, IPV6_LEN, Ipv6};
use crate::net::rfc7915::header;

/// The offset of Segments Left in a Routing header.
const SEGMENTS_LEFT: u32 = 3;

global_fn!(
    /// Answers a packet on the detour, if `reason` calls for it. The packet is of no use afterwards.
    pub fn to_ipv6_host(cx: &Context, skb: &Skb, headers: &Headers6, reason: DropReason) {
        let error = match reason {
            // Parameter problem (RFC 7915 §5.1).
            DropReason::ExtensionHeaders if headers.routing != 0 => {
                Error::new(4, 0, headers.routing - ETHERNET_LEN as u32 + SEGMENTS_LEFT)
            }
            // Port unreachable (RFC 6146 §3.4).
            DropReason::UnsupportedProtocol if header::protocol_in_ipv4(headers.protocol).is_none() => {
                Error::new(1, 4, 0)
            }
            // Address unreachable (RFC 6146 §3.5.1.1).
            DropReason::HostQuota | DropReason::HostsFull => Error::new(1, 3, 0),
            // Administratively prohibited (RFC 7915 §5.4).
            DropReason::NotGlobal => Error::new(1, 1, 0),
            _ => return,
        };
        send_ipv6(cx, skb, &headers.ip, &error);
    }
);

#[inline(always)]
fn send_ipv6(cx: &Context, skb: &Skb, old: &Ipv6, error: &Error) -> Option<()> {
    let (prefix, len) = (prefix()?, (IPV6_LEN + usize::from(old.payload_len())).min(ROOM_IN_IPV6));
    let (permit, mut ip) = (Permit::take(cx, Cause::Untranslatable)?, Ipv6::default());
    (ip.source, ip.destination) = (substitute(cx, prefix, prefix.extract(&old.destination)), old.source);
    permit.build_ipv6(skb, len, &mut ip, error)?;
    cx.mark(skb);
    skb.receive_copy_on(cx.settings.detour).then_some(())
}

/// Sends "source route failed" back out of the WAN (RFC 7915 §4.1). The packet is of no use afterwards.
#[inline(always)]
pub fn source_route_failed(cx: &Context, skb: &Skb, headers: &Headers) -> Option<()> {
    let (old, start) = (&headers.ip, headers.start());
    (!old.source.is_multicast_or_broadcast()).then_some(())?;
    let (permit, len) =
        (Permit::take(cx, Cause::Untranslatable)?, usize::from(old.total_len()).min(ROOM_IN_IPV4));
    permit.build_ipv4(skb, (start, len), (old.destination, old.source), &Error::new(3, 5, 0))?;
    if start == ETHERNET_LEN {
        let [own, neighbour] = skb.load::<[[u16; 3]; 2]>(0)?;
        skb.store(0, &[neighbour, own])?;
    }
    skb.send_copy(skb.interface());
    Some(())
}
