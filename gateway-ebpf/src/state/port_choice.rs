//! Chooses the external port of an implicit mapping.

use gateway_common::Shared;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::session::FlowKey;

use super::mapping;
use super::pool::{allotment, block};
use super::pool_addresses::in_blocks;
use super::uplink::{self, Uplink};
use super::wildcard;
use crate::base::context::{Context, scramble};
use crate::base::kernel::{Skb, random, repeat};
use crate::base::maps::{MAPPINGS, PRIMARIES};
use crate::base::table::{Insert, Table};
use crate::net::trace::{Decision, Outcome};

/// With 95% of the ports taken, this many draws fail twice in a million.
pub const DRAWS: u32 = 256;
/// The first draws leave out this fraction of the range, at its low end. Consoles ask for ports there by number.
const SPARED_FRACTION: u32 = 24;
const SPARING_DRAWS: u32 = 64;
/// The gateway's own flows find a port here when `wan.ports` has none left.
const GATEWAYS_LAST_PORTS: u32 = 1023;

/// Makes an implicit mapping for an outbound flow, which [`mapping::primary`] then finds. It keeps the
/// internal port where it can, and else takes one at random (RFC 6056 §4).
///
/// `external` comes with the subscriber's address.
#[inline(always)]
pub fn make_implicit(cx: &Context, skb: &Skb, key: &FlowKey, external: &mut Endpoint) -> Outcome {
    external.port = key.near.port;
    let (mut outcome, mut decision) = (Insert::Taken, Decision::PortOutOfRange);
    if is_usable(cx, key, external) {
        outcome = if is_free(cx, skb, key, external) { take(cx, key, external) } else { Insert::Taken };
        decision = if outcome == Insert::Taken { Decision::PortTaken } else { Decision::PortKept };
    }
    // Another CPU may take a port between the search and the claim.
    for _ in 0..2 {
        if outcome != Insert::Taken || !search(skb, key, external) {
            break;
        }
        outcome = take(cx, key, external);
    }
    match outcome {
        Insert::Done => make_primary(cx, &key.near, external).map(|()| decision),
        Insert::Taken => Err(DropReason::PortsExhausted),
        Insert::Full => Err(DropReason::MappingsFull),
    }
}

global_fn!(
    /// Sets `external` to a port that is free, if it finds one.
    fn search(skb: &Skb, key: &FlowKey, external: &mut Endpoint) -> bool {
        let (mut is_found, start) = (false, random() >> 1);
        let found = &mut is_found;
        repeat(
            2 * DRAWS,
            #[inline(always)]
            move |round| {
                // To capture the caller's context would put it on the stack, under the deepest calls of all.
                let Some(cx) = &Context::get() else { return false };
                let is_allowed = if round < DRAWS {
                    external.port = Port::new(draw_port(cx, key.near.address, start, round) as u16);
                    is_usable(cx, key, external)
                } else if uplink::is_external(cx, key.near.address) {
                    external.port = Port::new((1 + (start + round) % GATEWAYS_LAST_PORTS) as u16);
                    true
                } else {
                    return false;
                };
                *found = is_allowed && is_free(cx, skb, key, external);
                !*found
            },
        );
        is_found
    }
);

global_fn!(
    fn make_primary(cx: &Context, internal: &Endpoint, external: &Endpoint) -> Result<(), DropReason> {
        let internal = &{ *internal };
        let is_noted = match PRIMARIES.insert(internal, &Shared::new(*external)) {
            // Either another CPU was first, and our entry lapses unused, or the primary is stale.
            Insert::Taken => {
                mapping::primary(cx, internal).is_some()
                    || PRIMARIES.get(internal).map(|primary| primary.set(*external)).is_some()
            }
            outcome => outcome == Insert::Done,
        };
        if is_noted { Ok(()) } else { Err(DropReason::MappingsFull) }
    }
);

/// How many ports the host's implicit mappings are drawn from, at most.
#[inline(always)]
pub fn choices(cx: &Context, host: Address) -> u32 {
    // The gateway's own flows have no blocks.
    let blocks = in_blocks().filter(|_| !uplink::is_external(cx, host));
    blocks.map_or(Uplink::of(cx).ports().len(), |it| it.block_len.wrapping_mul(it.blocks_per_subscriber))
}

global_fn!(
    /// The port for this round of a search. `start` is a random number that stays the same throughout the search.
    pub fn draw_port(cx: &Context, host: Address, start: u32, round: u32) -> u32 {
        let count = choices(cx, host);
        // A small set is searched whole. In a larger one the draw is scrambled, because a peer could
        // foretell the kernel's random numbers from a few of them.
        let draw = if count <= DRAWS { start.wrapping_add(round) } else { scramble(cx, random()) };
        if in_blocks().is_some() && !uplink::is_external(cx, host) {
            return allotment::port(cx, host, draw);
        }
        let spared = if count > DRAWS && round < SPARING_DRAWS { count / SPARED_FRACTION } else { 0 };
        Uplink::of(cx).ports().nth(spared + draw % (count - spared).max(1)).map_or(0, u32::from)
    }
);

global_fn!(
    /// Whether an implicit mapping of this flow's host may have the port.
    pub fn is_usable(cx: &Context, key: &FlowKey, external: &Endpoint) -> bool {
        // The gateway's own flow may keep its port, whatever the range.
        if *external == key.near {
            return true;
        }
        let (external, host) = (&{ *external }, key.near.address);
        let in_range = if in_blocks().is_some() && !uplink::is_external(cx, host) {
            block::own(&host, external).is_some()
        } else {
            Uplink::of(cx).ports().contains(external.port.number())
        };
        in_range || (external.port == key.near.port && has_every_port(cx, external, &key.near))
    }
);

/// A mapping of every port applies outbound too, whatever the range of implicit ones.
#[inline(always)]
fn has_every_port(cx: &Context, external: &Endpoint, internal: &Endpoint) -> bool {
    external.port != Port::ANY
        && wildcard::in_force(cx, external).is_some_and(|it| it.internal.same_host(internal))
}

global_fn!(
    /// Whether the flow's source has the port already, or nothing stands in the way of taking it.
    fn is_free(cx: &Context, skb: &Skb, key: &FlowKey, external: &Endpoint) -> bool {
        let (internal, external) = (&key.near, &{ *external });
        match MAPPINGS.get(external) {
            Some(holder) if holder.internal == *internal && holder.is_live(cx.now) => return true,
            Some(holder) if holder.internal != *internal && !mapping::yields_to(cx, holder, internal) => {
                return false;
            }
            _ => {}
        }
        let is_gateways = || {
            external.is_pcp()
                || (uplink::is_own(external.address)
                    && skb.has_socket(external, key.remote_address, key.remote_port))
        };
        external == internal || !is_gateways()
    }
);

global_fn!(
    fn take(cx: &Context, key: &FlowKey, external: &Endpoint) -> Insert {
        let external = &{ *external };
        match mapping::insert(cx, external, &key.near, key.remote_address) {
            Insert::Taken if mapping::held_by(cx, external, &key.near).is_some() => Insert::Done,
            outcome => outcome,
        }
    }
);
