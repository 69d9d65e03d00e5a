//! The ports that are the gateway's own: those of its sockets, and those that its firewall's rules translate.

use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::prefixes::{Role, Topic};
use gateway_common::settings::Features;

use super::{prefixes, uplink};
use crate::base::context::Context;
use crate::base::kernel::{Skb, is_on};

/// Whether the gateway's services are reached at this external address.
#[inline(always)]
pub fn is_offered_at(cx: &Context, address: Address) -> bool {
    (!is_on(Features::POOL) && cx.settings.has_further_addresses == 0)
        || uplink::role(cx, address).0 & (Role::OWN | Role::DEDICATED) == Role::OWN
}

/// Whether one of the gateway's sockets would get a packet from `remote` to `external`.
#[inline(always)]
pub fn has_socket(cx: &Context, skb: &Skb, external: &Endpoint, remote: (Address, Port)) -> bool {
    is_offered_at(cx, external.address) && skb.has_socket(external, remote.0, remote.1)
}

/// Whether a `dnat` or `redirect` rule takes the port, as Docker's do.
#[inline(always)]
pub fn has_rule(cx: &Context, external: &Endpoint) -> bool {
    cx.settings.rules.contains(external.port) && is_ruled(external) && is_offered_at(cx, external.address)
}

global_fn!(
    fn is_ruled(external: &Endpoint) -> bool {
        prefixes::of_endpoint(Topic::Rule, &Endpoint { address: Address::UNSPECIFIED, ..*external }) != 0
    }
);
