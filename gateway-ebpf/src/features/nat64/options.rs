//! IPv4 options, for which NAT44 drops a packet, and which NAT64 ignores (RFC 7915 §4.1).
//!
//! They are removed as the packet comes in, so that the kernel neither acts on them nor echoes them.

use gateway_common::counters::DropReason;
use gateway_common::session::Direction;
use gateway_common::stand_in::Kind;

use super::own_error;
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Skb, repeat};
use crate::nat44::receiver;
use crate::net::checksum;
use crate::net::ipv4::{Headers, IPV4_LEN};
use crate::net::packet::{Packet, Parsed};
use crate::state::stand_in;

const MAX_OPTIONS_LEN: u32 = 40;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const LOOSE_SOURCE_ROUTE: u8 = 131;
const STRICT_SOURCE_ROUTE: u8 = 137;

global_fn!(
    /// Removes the options of a packet on the WAN that is for an IPv6 host.
    pub fn remove(cx: &Context, skb: &Skb, headers: &mut Headers) -> Result<(), DropReason> {
        // A later fragment does not say whom it is for, and reassembly discards its options anyway.
        let is_first = headers.ip.fragment_offset() == 0;
        if is_first && !is_for_ipv6_host(cx, skb, headers) {
            return Ok(());
        } else if headers.transport() > headers.end()
            || checksum::sum(skb, headers.start(), headers.transport()) != u16::MAX
        {
            return Err(DropReason::Malformed);
        } else if has_route_left(skb, headers) {
            if is_first {
                own_error::source_route_failed(cx, skb, headers);
            }
            return Err(DropReason::IpOptions);
        }
        let len = headers.ip.header_len() - IPV4_LEN;
        headers.ip.forget_options();
        skb.shorten_behind(headers.start(), len, &headers.ip).ok_or(DropReason::RewriteFailed)
    }
);

global_fn!(
    fn is_for_ipv6_host(cx: &Context, skb: &Skb, headers: &Headers) -> bool {
        let mut packet = Packet::default();
        packet.read(skb, headers, Direction::INBOUND) == Ok(Parsed::Flow)
            && receiver::of(cx, skb, &packet.key)
                .and_then(|mapping| stand_in::identity(&mapping.target(&packet.key.near).address))
                .is_some_and(|host| host.kind == Kind::IPV6_HOST)
    }
);

global_fn!(
    fn has_route_left(skb: &Skb, headers: &Headers) -> bool {
        let (mut at, end, mut found) = (headers.start() + IPV4_LEN, headers.transport(), false);
        repeat(
            MAX_OPTIONS_LEN,
            #[inline(always)]
            |_| {
                let Some([kind, len, pointer]) = skb.load::<[u8; 3]>(at).filter(|_| at + 3 <= end) else {
                    return false;
                };
                found = matches!(kind, LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE) && pointer <= len;
                at += if kind == NO_OPERATION { 1 } else { len.into() };
                !found && (kind == NO_OPERATION || (kind != END_OF_OPTIONS && len >= 2))
            },
        );
        found
    }
);
