//! The traffic that is not the NAT's: that of exempt prefixes (RFC 6888 REQ-6), and what IPsec has decrypted.
//!
//! Such a packet gets no session and no mark, so the host's firewall alone judges it.

use gateway_common::endpoint::Address;
use gateway_common::prefixes::Topic;
use gateway_common::session::Direction;
use gateway_common::settings::Features;

use super::fragment;
use crate::base::context::Context;
use crate::base::kernel::{Skb, is_on};
use crate::net::ipv4::Headers;
use crate::net::packet::{Packet, Parsed};
use crate::net::quote::Quote;
use crate::state::{prefixes, session, stand_in};

/// Whether packets between this internal host and this remote one pass untouched.
#[inline(always)]
pub fn applies(cx: &Context, host: Address, remote: Address) -> bool {
    (cx.settings.exempt_sources.contains(host) || cx.settings.exempt_destinations.contains(remote))
        && is_listed(host, remote)
}

global_fn!(
    /// A stand-in never leaves the gateway, so NAT64 and the AFTR translate for every destination.
    fn is_listed(host: Address, remote: Address) -> bool {
        !stand_in::is_one(host)
            && (prefixes::of_host(Topic::ExemptSource, 0, host) != 0
                || prefixes::of_host(Topic::ExemptDestination, 0, remote) != 0)
    }
);

/// For an outbound packet. One that has a session keeps it: it answers a forward's visitor, or is older than the exemption.
#[inline(always)]
pub fn lets_out(cx: &Context, skb: &Skb, headers: &Headers) -> bool {
    applies(cx, headers.ip.source, headers.ip.destination) && !has_session(cx, skb, headers)
}

global_fn!(
    fn has_session(cx: &Context, skb: &Skb, headers: &Headers) -> bool {
        if headers.ip.fragment_offset() != 0 {
            return fragment::source_of(cx, skb, headers) != Address::UNSPECIFIED;
        }
        let (mut packet, mut quote) = (Packet::default(), Quote::default());
        match packet.read(skb, headers, Direction::OUTBOUND) {
            Ok(Parsed::Flow) => quote.key = packet.key,
            Ok(Parsed::IcmpError) if quote.read(skb, headers, Direction::OUTBOUND) => {}
            _ => return false,
        }
        session::existing(cx, &quote.key).is_some()
    }
);

/// For an inbound packet that is not for an address of the uplinks.
#[inline(always)]
pub fn lets_in(cx: &Context, skb: &Skb, headers: &Headers) -> bool {
    let ip = &headers.ip;
    applies(cx, ip.destination, ip.source)
        || (is_on(Features::XFRM) && !stand_in::is_one(ip.destination) && was_decrypted(skb))
}

global_fn!(
    /// The kernel has the uplink receive the contents of a tunnel anew, and then holds them to the tunnel's policy.
    fn was_decrypted(skb: &Skb) -> bool {
        skb.was_decrypted()
    }
);
