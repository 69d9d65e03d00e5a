//! Chooses the external port of an implicit mapping.

use aya_ebpf::bindings::BPF_NOEXIST;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::session::FlowKey;

use super::mapping::{self, Insert};
use super::pool::{allotment, block};
use super::pool_addresses::in_blocks;
use super::uplink::{self, Uplink};
use super::wildcard;
use crate::base::context::{Context, scramble};
use crate::base::kernel::{EXISTS, Skb, lookup, random, repeat};
use crate::base::maps::{MAPPINGS, PRIMARIES};
use crate::net::trace::{Decision, Outcome};

/// With 95% of the ports taken, this many draws fail twice in a million.
const DRAWS: u32 = 256;

/// Makes an implicit mapping for an outbound flow, which [`mapping::primary`] then finds. It keeps the
/// internal port where it can, and else takes one at random (RFC 6056 §4).
///
/// `external` comes with the subscriber's address and the internal port.
#[inline(always)]
pub fn make_implicit(cx: &Context, skb: &Skb, key: &FlowKey, external: &mut Endpoint) -> Outcome {
    let (mut outcome, mut decision) = (Insert::Taken, Decision::PortOutOfRange);
    if is_usable(cx, key, external) {
        outcome = try_port(cx, skb, key, external);
        decision = if outcome == Insert::Taken { Decision::PortTaken } else { Decision::PortKept };
    }
    if outcome == Insert::Taken {
        outcome = search(skb, key, external);
    }
    match outcome {
        Insert::Done => make_primary(cx, &key.near, external).map(|()| decision),
        Insert::Taken => Err(DropReason::PortsExhausted),
        Insert::Full => Err(DropReason::MappingsFull),
    }
}

/// Tries other ports, and leaves the last one in `external`.
#[inline(always)]
fn search(skb: &Skb, key: &FlowKey, external: &mut Endpoint) -> Insert {
    let (mut outcome, start) = (Insert::Taken, random() >> 1);
    let outcome_of_last = &mut outcome;
    repeat(
        DRAWS,
        #[inline(always)]
        move |round| {
            // To capture the caller's context would put it on the stack, under the deepest calls of all.
            let Some(cx) = &Context::get() else { return false };
            external.port = Port::new(draw_port(cx, key.near.address, start + round) as u16);
            if is_usable(cx, key, external) {
                *outcome_of_last = try_port(cx, skb, key, external);
            }
            *outcome_of_last == Insert::Taken
        },
    );
    outcome
}

global_fn!(
    fn make_primary(cx: &Context, internal: &Endpoint, external: &Endpoint) -> Result<(), DropReason> {
        let (internal, external) = (&{ *internal }, &{ *external });
        let mut result = PRIMARIES.insert(internal, external, BPF_NOEXIST.into());
        if result == Err(EXISTS) {
            // Either another CPU was first, and our entry lapses unused, or the primary is stale.
            if mapping::primary(cx, internal).is_some() {
                return Ok(());
            }
            result = PRIMARIES.insert(internal, external, 0);
        }
        result.map_err(|_| DropReason::MappingsFull)
    }
);

global_fn!(
    fn draw_port(cx: &Context, host: Address, turn: u32) -> u32 {
        let ports = Uplink::of(cx).ports();
        // The gateway's own flows have no blocks.
        let blocks = in_blocks().filter(|_| !uplink::is_external(cx, host));
        let count = blocks.map_or(ports.len(), |it| it.block_len.wrapping_mul(it.blocks_per_subscriber));
        // A small set is searched whole. In a larger one the draw is scrambled, because a peer could
        // foretell the kernel's random numbers from a few of them.
        let draw = if count <= DRAWS { turn } else { scramble(cx, random()) };
        if blocks.is_some() {
            allotment::port(cx, host, draw)
        } else {
            ports.nth(draw % count.max(1)).map_or(0, u32::from)
        }
    }
);

global_fn!(
    /// Whether an implicit mapping of this flow's host may have the port.
    fn is_usable(cx: &Context, key: &FlowKey, external: &Endpoint) -> bool {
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
#[inline(never)]
fn has_every_port(cx: &Context, external: &Endpoint, internal: &Endpoint) -> bool {
    external.port != Port::ANY
        && wildcard::in_force(cx, external).is_some_and(|it| it.internal.same_host(internal))
}

global_fn!(
    fn try_port(cx: &Context, skb: &Skb, key: &FlowKey, external: &Endpoint) -> Insert {
        let (internal, external) = (&key.near, &{ *external });
        let holder = lookup(&MAPPINGS, external);
        if let Some(holder) = holder.filter(|holder| holder.is_live(cx.now)) {
            return if holder.internal == *internal { Insert::Done } else { Insert::Taken };
        }
        let is_gateways = || {
            external.is_pcp()
                || (uplink::is_own(external.address)
                    && skb.has_socket(external, key.remote_address, key.remote_port))
        };
        if external != internal && is_gateways() {
            return Insert::Taken;
        }
        // Most ports have no entry at all, and a second lookup would slow every new flow.
        match holder {
            None => mapping::occupy(cx, external, internal, key.remote_address, 0),
            Some(_) => mapping::insert(cx, external, internal, key.remote_address),
        }
    }
);
