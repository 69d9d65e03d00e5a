//! Begins sessions. Only TC does this.

use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, TCP, has_ports};
use gateway_common::mapping::{ENABLED, Mapping};
use gateway_common::session::{Flow, FlowKey, Segment, State};
use gateway_common::settings::{Features, Sharing};

use super::insertion::{self, Terms};
use crate::base::context::Context;
use crate::base::kernel::{Skb, is_on};
use crate::base::maps::{FLOWS, MAPPINGS};
use crate::base::table::Table;
use crate::net::trace::{Decision, Outcome};
use crate::state::pool::allotment;
use crate::state::removal::{self, Ground};
use crate::state::scarcity::{self, Allowance};
use crate::state::session;
use crate::state::sharing::{self, Offer, Search};
use crate::state::{connection, filtering, mapping, port_choice, prefetch, room, source, uplink, wildcard};

/// Begins a session for an outbound packet, and a mapping if its source has none. `has_old` says that an ended
/// session still has the key.
///
/// Each step is a function of its own, and this one is inlined, so that the deepest calls have frames to spare.
#[inline(always)]
pub fn outbound(cx: &Context, skb: &Skb, key: &FlowKey, segment: Segment, has_old: bool) -> Outcome {
    connection::may_begin(segment)?;
    // A reply begins nothing: its query came in by a session, or not at all.
    if key.near.protocol == ICMP && key.remote_port == Port::QUERIER {
        return Err(DropReason::UnsupportedProtocol);
    } else if source::address(cx, skb, key) == Address::UNSPECIFIED {
        return Err(DropReason::NoExternalAddress);
    }
    if has_old {
        remove_old(cx, key);
    }
    if !segment.opens() {
        prefetch::new_flow(key);
    }
    // A server repeats its answers to a flood after their sessions have given way, and must not pay for those.
    let state = State::new(key.near.protocol, if segment.answers() { 0 } else { State::SOLICITED });
    room::make(cx, key, state, &Endpoint::default())?;
    if !has_ports(key.near.protocol) {
        begin_portless(cx, skb, key, state)
    } else if source::borrowed(cx, skb) == Address::UNSPECIFIED {
        begin_with_port(cx, skb, key, state)
    } else {
        begin_borrowing(cx, skb, key, state)
    }
}

global_fn!(
    fn remove_old(cx: &Context, key: &FlowKey) {
        removal::replace(cx, &{ *key });
    }
);

global_fn!(
    fn begin_with_port(cx: &Context, skb: &Skb, key: &FlowKey, state: State) -> Outcome {
        let shares = cx.settings.sharing != Sharing::NEVER;
        let address = source::address(cx, skb, key);
        let mut external = Endpoint::new(key.near.protocol, address, key.near.port);
        if uplink::is_external(cx, key.near.address) && may_stay_on_hosts_port(cx, key) {
            external.address = key.near.address;
            return share(cx, key, &external, state).map(|()| Decision::PortSharedByGateway);
        }
        let has_mapping = match join_primary(cx, key, &external, state) {
            Ok(Some(decision)) => return Ok(decision),
            Ok(None) => false,
            // A confirmed sharer has this five-tuple, so this one flow shares another port in its turn.
            Err(DropReason::SessionCollision) if shares => true,
            Err(reason) => return Err(reason),
        };
        allotment::allot(cx, key.near.address, &mut external)?;
        let allowance = scarcity::allowance(cx, key.near.address, &external);
        let mut best = Search::default();
        if shares && (has_mapping || allowance != Allowance::Whole) {
            sharing::search(cx, key, &external, allowance, &mut best);
        }
        let wants_whole = match allowance {
            _ if has_mapping => false,
            Allowance::OwnPorts => false,
            Allowance::Shared => best.offer < Offer::TAKEN,
            Allowance::SharedFirst => best.offer < Offer::CLOSED,
            Allowance::Whole => true,
        };
        let mut refusal =
            if allowance == Allowance::OwnPorts { DropReason::PortQuota } else { DropReason::PortsExhausted };
        if wants_whole {
            match port_choice::make_implicit(cx, skb, key, &mut external) {
                Ok(decision) => {
                    return join_primary(cx, key, &external, state)?
                        .map(|_| decision)
                        .ok_or(DropReason::MappingsFull);
                }
                Err(reason) => refusal = reason,
            }
            if shares && allowance == Allowance::Whole {
                sharing::search(cx, key, &external, allowance, &mut best);
            }
        }
        if best.offer == Offer::NONE || best.offer == Offer::TAKEN {
            return Err(refusal);
        }
        external.port = best.port;
        share(cx, key, &external, state).map(|()| Decision::PortShared)
    }
);

global_fn!(
    /// Begins a flow of the gateway's on the address that it borrows. Its mapping is no primary, since the same port may
    /// borrow another of the pool's addresses next.
    fn begin_borrowing(cx: &Context, skb: &Skb, key: &FlowKey, state: State) -> Outcome {
        let mut terms = Terms::outbound(state);
        terms.external = Endpoint::new(key.near.protocol, source::borrowed(cx, skb), key.near.port);
        port_choice::make_borrowed(cx, skb, key, &mut terms.external)?;
        let mapping = mapping::held_by(cx, &terms.external, &key.near).filter(|it| mapping::join(it));
        terms.mapping = mapping.ok_or(DropReason::MappingsFull)?.id.get();
        insertion::insert(cx, key, &terms).map(|_| Decision::ImplicitMapping)
    }
);

global_fn!(
    /// Whether a flow of the gateway's can keep its port although a host's flows have that, as a service's answers must.
    fn may_stay_on_hosts_port(cx: &Context, key: &FlowKey) -> bool {
        let key = &key.reversed(key.near);
        let is_hosts =
            |it: &Mapping| !it.is_local(&key.near) && !it.is_explicit(cx.now) && !it.is_spent(cx.now);
        MAPPINGS.get(&key.near).is_some_and(is_hosts)
            && FLOWS
                .get(key)
                .is_none_or(|flow| flow.address == key.near.address || !session::stands(cx, key, flow))
    }
);

/// Begins the session on the mapping that its source's new flows use on the address of `wanted`, if there is one.
#[inline(always)]
fn join_primary(
    cx: &Context,
    key: &FlowKey,
    wanted: &Endpoint,
    state: State,
) -> Result<Option<Decision>, DropReason> {
    let mut terms = Terms::outbound(state);
    terms.external.address = wanted.address;
    let in_range = cx.settings.ranges.contains(key.near.port) && enter_range(cx, key, &mut terms);
    let decision =
        if in_range { Some(Decision::ExplicitMapping) } else { enter_primary(cx, key, &mut terms) };
    let Some(decision) = decision else { return Ok(None) };
    insertion::insert(cx, key, &terms).map(|_| Some(decision))
}

global_fn!(
    /// Fills in the port and the mapping of `terms`, which has the address.
    fn enter_primary(cx: &Context, key: &FlowKey, terms: &mut Terms) -> Option<Decision> {
        let (external, mapping) = mapping::primary(cx, &key.near, terms.external.address)?;
        (terms.external, terms.mapping) = (external, mapping.id.get());
        mapping::join(mapping).then_some(())?;
        Some(if mapping.is_explicit(cx.now) { Decision::ExplicitMapping } else { Decision::ImplicitMapping })
    }
);

global_fn!(
    /// The same for a flow whose own port is forwarded to it by a range. RTP must leave by the port that it comes in by.
    fn enter_range(cx: &Context, key: &FlowKey, terms: &mut Terms) -> bool {
        (terms.external.protocol, terms.external.port) = (key.near.protocol, key.near.port);
        let external = &terms.external;
        let range =
            wildcard::in_force(cx, external).filter(|it| it.is_range() && it.target(external) == key.near);
        let Some(range) = range.filter(|it| mapping::join(it)) else { return false };
        terms.mapping = range.id.get();
        true
    }
);

/// Begins the session on the port of another endpoint's mapping.
#[inline(always)]
fn share(cx: &Context, key: &FlowKey, external: &Endpoint, state: State) -> Result<(), DropReason> {
    let mapping =
        MAPPINGS.get(external).filter(|it| mapping::add_sharer(it)).ok_or(DropReason::PortsExhausted)?;
    let outcome = insertion::insert(
        cx,
        key,
        &Terms { external: *external, mapping: Flow::SHARER, ..Terms::outbound(state) },
    );
    if outcome == Ok(true) {
        cx.count_atomically(Counter::SessionsOnSharedPorts);
    } else {
        mapping::drop_sharer(mapping);
    }
    outcome.map(drop)
}

global_fn!(
    /// All flows of a protocol without ports have one mapping. Only the remote address tells their replies
    /// apart, so the first host to reach a remote one keeps it.
    fn begin_portless(cx: &Context, skb: &Skb, key: &FlowKey, state: State) -> Outcome {
        let mut terms = Terms::outbound(state);
        let address = source::address(cx, skb, key);
        terms.external = Endpoint::new(key.near.protocol, address, key.near.port);
        allotment::allot(cx, key.near.address, &mut terms.external)?;
        let external = &terms.external;
        if session::existing(cx, &key.reversed(*external)).is_some() {
            return Err(DropReason::SessionCollision);
        }
        // The insert fails where the mapping is there already, which is just as good.
        mapping::insert(cx, external, external, key.remote_address);
        let mapping = mapping::held_by(cx, external, external).filter(|it| mapping::join(it));
        terms.mapping = mapping.ok_or(DropReason::MappingsFull)?.id.get();
        insertion::insert(cx, key, &terms).map(|_| Decision::PortlessMapping)
    }
);

/// Begins a session for an inbound packet, if `mapping` admits it. It is inlined for the same reason as [`outbound`].
#[inline(always)]
pub fn inbound(cx: &Context, key: &FlowKey, segment: Segment, mapping: &Mapping) -> Outcome {
    connection::may_begin(segment)?;
    let outbound_key = &key.reversed(mapping.target(&key.near));
    let decision = admit(cx, key, outbound_key, mapping)?;
    let state = State::new(
        key.near.protocol,
        if decision == Decision::AdmittedByFiltering { 0 } else { State::ADMITTED },
    );
    // A scan of a range or of a DMZ host is one flood, and not one for each port.
    room::make(cx, outbound_key, state, &mapping.key(&key.near))?;
    enter(cx, key, outbound_key, mapping, state).map(|()| decision)
}

global_fn!(
    /// Judges a new inbound flow, and removes a session that it replaces.
    fn admit(cx: &Context, key: &FlowKey, outbound_key: &FlowKey, mapping: &Mapping) -> Outcome {
        let outbound_key = &{ *outbound_key };
        let explicit = mapping.is_explicit(cx.now) && mapping.flags.get() & ENABLED != 0;
        let admitted = if explicit {
            filtering::admits(&key.near, mapping, key)
        } else {
            filtering::invites(cx, &key.near, mapping, key.remote_address)
                || has_sent(cx, outbound_key, mapping)
        };
        if !admitted {
            return Err(DropReason::Filtered);
        }
        // The mapping must stay while room is made, though its only other session may give way.
        if !mapping::join(mapping) {
            return Err(DropReason::NoSession);
        }
        if let Some(old) = FLOWS.get(outbound_key) {
            let is_elsewhere = old.translated(key) != key.near;
            // A peer that turns to another address, as after a failover, takes its flow along. A connection gives way
            // only if its own uplink cannot carry it.
            let has_roamed = old.address != key.near.address
                && (key.near.protocol != TCP || (is_on(Features::UPLINKS) && uplink::is_stranded(cx, old)));
            if is_elsewhere && !has_roamed && collides(cx, outbound_key, old) {
                return Err(DropReason::SessionCollision);
            }
            removal::replace_if(
                cx,
                outbound_key,
                if has_roamed { Ground::Ordered } else { Ground::Replaced },
            );
        }
        Ok(match explicit {
            true if mapping.is_wildcard() => Decision::AdmittedByWildcard,
            true => Decision::AdmittedByMapping,
            false => Decision::AdmittedByFiltering,
        })
    }
);

global_fn!(
    fn enter(
        cx: &Context,
        key: &FlowKey,
        outbound_key: &FlowKey,
        mapping: &Mapping,
        state: State,
    ) -> Result<(), DropReason> {
        insertion::insert(cx, outbound_key, &Terms::inbound(state, key.near, mapping.id.get())).map(drop)
    }
);

/// Whether the host has sent to this very endpoint, in a connection that has closed since. Even the
/// strictest filtering admits it (RFC 4787 §5).
#[inline(always)]
fn has_sent(cx: &Context, key: &FlowKey, mapping: &Mapping) -> bool {
    FLOWS.get(key).is_some_and(|flow| {
        let is_invited = flow.state().0 & (State::ADMITTED | State::CUT) == 0;
        flow.mapping == mapping.id.get() && is_invited && cx.now < flow.expires.get()
    })
}

/// Whether a session keeps its two endpoints from meeting through another external port.
///
/// A session that came in by a mapping which has since ended gives way, because the host has moved its service.
#[inline(always)]
fn collides(cx: &Context, key: &FlowKey, flow: &Flow) -> bool {
    !flow.state().is_closed() && session::condition(cx, key, flow) == session::Condition::Standing
}
