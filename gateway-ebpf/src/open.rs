//! Begins sessions. Only TC does this.

use aya_ebpf::bindings::BPF_NOEXIST;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, has_ports};
use gateway_common::mapping::{ENABLED, Mapping};
use gateway_common::session::{Flow, FlowKey, State};
use gateway_common::{Shared, Tick};

use crate::alone::alone;
use crate::kernel::{EXISTS, Skb, lookup};
use crate::maps::{FLOWS, MAPPINGS, Nat};
use crate::quota::{self, Resource};
use crate::session::{self, Session};
use crate::{mapping, pool, shortcut, wildcard};

/// How long a new flow lasts before its first review extends it.
const GRACE: Tick = 2;

alone!(
    /// Begins a session for an outbound packet, and a mapping if its source has none.
    pub fn outbound(nat, skb: &Skb, key: &FlowKey) -> Result<(), DropReason> = begin_outbound
);

#[inline(always)]
fn begin_outbound(nat: &Nat, skb: &Skb, key: &FlowKey) -> Result<(), DropReason> {
    if nat.settings.external == Address::UNSPECIFIED {
        return Err(DropReason::NoExternalAddress);
    }
    let key = &{ *key };
    if let Some(old) = lookup(&FLOWS, key) {
        session::remove(nat, key, old);
    }
    let mut external = Endpoint::new(key.near.protocol, nat.settings.external, key.near.port);
    let mapping = if has_ports(key.near.protocol) {
        own_mapping(nat, skb, key, &mut external)?
    } else {
        pool::allot(nat, key.near.address, &mut external)?;
        shared_mapping(nat, key, &external)?
    };
    insert(nat, key, &external, mapping.id.get(), State(State::SOLICITED))
}

#[inline(always)]
fn own_mapping(
    nat: &Nat,
    skb: &Skb,
    key: &FlowKey,
    external: &mut Endpoint,
) -> Result<&'static Mapping, DropReason> {
    let internal = key.near;
    let mut primary = mapping::primary(nat, &internal);
    if primary.is_none() {
        mapping::make_implicit(nat, skb, key, &internal, external)?;
        primary = mapping::primary(nat, &internal);
    }
    let (found, mapping) = primary.ok_or(DropReason::MappingsFull)?;
    *external = found;
    Ok(mapping)
}

/// All flows of a protocol without ports share one mapping. Only the remote address tells their replies
/// apart, so the first host to reach a remote one keeps it.
#[inline(always)]
fn shared_mapping(nat: &Nat, key: &FlowKey, external: &Endpoint) -> Result<&'static Mapping, DropReason> {
    if session::existing(nat, &key.reversed(*external)).is_some() {
        return Err(DropReason::SessionCollision);
    }
    let own = *external;
    // It fails where the mapping is there already.
    mapping::insert(nat, external, &own, key.remote_address);
    mapping::held_by(nat, external, &own).ok_or(DropReason::MappingsFull)
}

/// The mapping that decides about a new inbound flow; `None` leaves it to the gateway's own stack.
#[inline(never)]
pub fn receiver(nat: &Nat, skb: &Skb, key: &FlowKey) -> Option<&'static Mapping> {
    let holder = lookup(&MAPPINGS, &key.near);
    let own = holder.filter(|it| it.is_live(nat.now) && !it.is_local(&key.near));
    match wildcard::for_flow(nat, skb, key, holder) {
        Some(wildcard) if own.is_none() || mapping::admits(&key.near, wildcard, key) => Some(wildcard),
        _ => own,
    }
}

alone!(
    /// Begins a session for an inbound packet, if `mapping` admits it.
    pub fn inbound(nat, key: &FlowKey, mapping: &Mapping) -> Result<(), DropReason> = begin_inbound
);

#[inline(always)]
fn begin_inbound(nat: &Nat, key: &FlowKey, mapping: &Mapping) -> Result<(), DropReason> {
    let explicit = mapping.is_explicit(nat.now) && mapping.flags.get() & ENABLED != 0;
    let outbound_key = key.reversed(mapping.target(&key.near));
    let admitted = if explicit {
        mapping::admits(&key.near, mapping, key)
    } else {
        mapping::invites(nat, &key.near, mapping, key.remote_address) || has_sent(nat, &outbound_key, mapping)
    };
    if !admitted {
        return Err(DropReason::Filtered);
    }
    if let Some(old) = lookup(&FLOWS, &outbound_key) {
        if old.translated(key) != key.near && collides(nat, &outbound_key, old) {
            return Err(DropReason::SessionCollision);
        }
        shortcut::forget(nat, &outbound_key, old);
        session::remove(nat, &outbound_key, old);
    }
    insert(nat, &outbound_key, &key.near, mapping.id.get(), State(if explicit { State::ADMITTED } else { 0 }))
}

/// Whether the host has sent to this very endpoint, in a connection that has closed since. Even the
/// strictest filtering admits it (RFC 4787 §5).
#[inline(always)]
fn has_sent(nat: &Nat, key: &FlowKey, mapping: &Mapping) -> bool {
    lookup(&FLOWS, key).is_some_and(|flow| {
        flow.mapping == mapping.id.get() && !flow.state().has(State::ADMITTED) && nat.now < flow.expires.get()
    })
}

/// Whether a session keeps its two endpoints from meeting through another external port.
///
/// One that came in by a mapping since ended gives way: the host has moved its service.
#[inline(always)]
fn collides(nat: &Nat, key: &FlowKey, flow: &Flow) -> bool {
    let state = flow.state();
    Session::of(key, flow).is_some_and(|session| {
        let moved = state.has(State::ADMITTED) && !session.mapping.is_explicit(nat.now);
        nat.is_external(flow.address) && session.is_live(nat.now) && !state.is_closed() && !moved
    })
}

/// Inserts both flows, the inbound one first, so that no packet leaves before its reply can return.
#[inline(never)]
pub fn insert(
    nat: &Nat,
    key: &FlowKey,
    external: &Endpoint,
    mapping: u32,
    state: State,
) -> Result<(), DropReason> {
    if quota::is_reached(&key.near.address, Resource::Sessions, nat.settings.sessions_per_subscriber) {
        return Err(DropReason::SessionQuota);
    }
    let grace = nat.after(GRACE);
    let flow = |to: &Endpoint, state: u32, expires: Tick| Flow {
        address: to.address,
        port: to.port,
        expires: Shared::new(expires),
        mapping,
        state: Shared::new(state),
        ..Flow::default()
    };
    // The port is this mapping's, so an entry in the way is either dead or another CPU's copy of this one.
    let inbound_key = key.reversed(*external);
    FLOWS.insert(&inbound_key, &flow(&key.near, 0, grace), 0).map_err(|_| DropReason::SessionsFull)?;
    let sent_until = if state.has(State::SOLICITED) { grace } else { 0 };
    match FLOWS.insert(key, &flow(external, state.0, sent_until), BPF_NOEXIST.into()) {
        Ok(()) => {
            nat.count_atomically(Counter::SessionsOpened);
            quota::take(&key.near.address, Resource::Sessions);
        }
        Err(EXISTS) => {}
        Err(_) => {
            let _ = FLOWS.remove(&inbound_key);
            return Err(DropReason::SessionsFull);
        }
    }
    Ok(())
}
