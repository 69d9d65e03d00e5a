//! Chooses the external address of a new flow, as masquerade does: by the uplink and the route that it takes.

use gateway_common::endpoint::Address;
use gateway_common::prefixes::Topic;
use gateway_common::session::FlowKey;
use gateway_common::settings::Features;
use gateway_common::uplink::member_of;

use super::uplink::{self, Uplink};
use super::{prefixes, stand_in};
use crate::base::context::Context;
use crate::base::kernel::{Skb, is_on};

/// The address for this outbound flow; unspecified if the uplink has none. The first uplink's usual address
/// stands for its whole pool.
#[inline(always)]
pub fn address(cx: &Context, skb: &Skb, key: &FlowKey) -> Address {
    if cx.settings.has_further_addresses == 0 { Uplink::first(cx).address() } else { choose(cx, skb, key) }
}

/// The external address that a socket of the gateway's *borrows*, by naming it in its packets' priority; unspecified for any
/// other packet. The daemon must speak to the next NAT from a pool's addresses, which the host does not have.
#[inline(always)]
pub fn borrowed(cx: &Context, skb: &Skb) -> Address {
    let may_borrow = (is_on(Features::POOL) || is_on(Features::UPLINKS)) && !skb.is_forwarded();
    if may_borrow { named_in_priority(cx, skb) } else { Address::UNSPECIFIED }
}

global_fn!(
    fn named_in_priority(cx: &Context, skb: &Skb) -> Address {
        let named = Address(skb.priority().to_be());
        if uplink::is_external(cx, named) { named } else { Address::UNSPECIFIED }
    }
);

global_fn!(
    fn choose(cx: &Context, skb: &Skb, key: &FlowKey) -> Address {
        let (host, remote) = (key.near.address, key.remote_address);
        // The gateway's own packets keep their address.
        if uplink::is_external(cx, host) {
            return host;
        }
        // A hairpin is at a LAN's hook, and goes by the uplink that has its destination.
        let uplink = Uplink::on(cx, skb.interface()).unwrap_or_else(|| Uplink::with(cx, remote));
        let mut address = prefixes::of_host(Topic::Source, uplink.place(), remote);
        if address == 0 {
            address = prefixes::of_host(Topic::OneToOne, uplink.place(), host);
        }
        if address == 0 && uplink.members() != 0 {
            let member = member_of(stand_in::subscriber(&host), uplink.members());
            address = prefixes::of_host(Topic::Member, uplink.place(), Address(member));
        }
        if address == 0 {
            address = uplink.address().0;
        }
        // A hairpin needs no uplink, so one to a further address goes on while its uplink has no usual one.
        if address == 0 && uplink::is_external(cx, remote) { remote } else { Address(address) }
    }
);
