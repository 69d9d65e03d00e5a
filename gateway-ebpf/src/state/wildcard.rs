//! Mappings of every port, and of every protocol: a "DMZ host" (RFC 6887 §11.1).
//!
//! Such a mapping is the entry of port 0, and takes what nothing else has. Its sessions belong to it and
//! claim no port of their own, so a port scan cannot use the ports up.

use gateway_common::endpoint::{ANY_PROTOCOL, Endpoint, Port, TCP, UDP};
use gateway_common::mapping::{ENABLED, Mapping};
use gateway_common::session::FlowKey;

use crate::base::context::Context;
use crate::base::kernel::Skb;
use crate::base::maps::MAPPINGS;
use crate::base::table::Table;

/// The first wildcard mapping over `external` that is `wanted`.
#[inline(always)]
fn over(external: &Endpoint, wanted: impl Fn(&Mapping) -> bool) -> Option<&'static Mapping> {
    if !matches!(external.protocol, TCP | UDP) {
        return None;
    }
    let mut key = Endpoint::new(external.protocol, external.address, Port::ANY);
    if let Some(mapping) = MAPPINGS.get(&key).filter(|mapping| wanted(mapping)) {
        return Some(mapping);
    }
    key.protocol = ANY_PROTOCOL;
    MAPPINGS.get(&key).filter(|mapping| wanted(mapping))
}

#[inline(always)]
pub fn with_id(external: &Endpoint, id: u32) -> Option<&'static Mapping> {
    over(external, |mapping| mapping.id.get() == id)
}

#[inline(always)]
pub fn in_force(cx: &Context, external: &Endpoint) -> Option<&'static Mapping> {
    over(external, |mapping| mapping.is_explicit(cx.now) && mapping.flags.get() & ENABLED != 0)
}

/// The wildcard mapping that gets a new inbound flow. `holder` is the entry of the flow's own port.
#[inline(always)]
pub fn for_flow(
    cx: &Context,
    skb: &Skb,
    key: &FlowKey,
    holder: Option<&Mapping>,
) -> Option<&'static Mapping> {
    let wildcard = in_force(cx, &key.near)?;
    let available = match holder.filter(|holder| !holder.is_spent(cx.now)) {
        // The host's own outbound flows do not close the port.
        Some(holder) => {
            holder.internal.same_host(&wildcard.internal)
                && holder.internal.port == key.near.port
                && !holder.is_explicit(cx.now)
        }
        None => !key.near.is_pcp() && !skb.has_socket(&key.near, key.remote_address, key.remote_port),
    };
    available.then_some(wildcard)
}
