//! Begins sessions. Only TC does this.

use aya_ebpf::bindings::BPF_NOEXIST;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, has_ports};
use gateway_common::mapping::{ENABLED, Mapping};
use gateway_common::session::{Flow, FlowKey, State};
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::{EXISTS, Skb, lookup};
use crate::base::maps::{FLOWS, MAPPINGS};
use crate::net::trace::{Decision, Outcome};
use crate::state::connection::GRACE;
use crate::state::pool::allotment;
use crate::state::quota::{self, Resource};
use crate::state::session::{self, Session};
use crate::state::uplink::{self, Uplink};
use crate::state::{filtering, flow_cache, mapping, port_choice, wildcard};

global_fn!(
    /// Begins a session for an outbound packet, and a mapping if its source has none. `has_old` says that an ended
    /// session still has the key.
    ///
    /// Each step is a function of its own, so that this frame stays small under the deepest calls.
    pub fn outbound(cx: &Context, skb: &Skb, key: &FlowKey, has_old: bool) -> Outcome {
        if Uplink::of(cx).address() == Address::UNSPECIFIED {
            return Err(DropReason::NoExternalAddress);
        }
        if has_old {
            remove_old(cx, key);
        }
        let mut external = Endpoint::new(key.near.protocol, Address::UNSPECIFIED, key.near.port);
        if !has_ports(key.near.protocol) {
            allotment::allot(cx, key.near.address, &mut external)?;
            return join_shared(cx, key, &external);
        }
        if let Some(decision) = join_primary(cx, key)? {
            return Ok(decision);
        }
        check_port_quota(cx, &key.near)?;
        allotment::allot(cx, key.near.address, &mut external)?;
        let decision = port_choice::make_implicit(cx, skb, key, &mut external)?;
        join_primary(cx, key)?.map(|_| decision).ok_or(DropReason::MappingsFull)
    }
);

global_fn!(
    fn remove_old(cx: &Context, key: &FlowKey) {
        if let Some(old) = lookup(&FLOWS, &{ *key }) {
            session::remove(cx, key, old);
        }
    }
);

global_fn!(
    fn check_port_quota(cx: &Context, internal: &Endpoint) -> Result<(), DropReason> {
        let (host, ports) = (internal.address, Resource::ports(internal.protocol));
        if quota::is_reached(&host, ports, cx.settings.ports_per_subscriber) {
            Err(DropReason::PortQuota)
        } else {
            Ok(())
        }
    }
);

global_fn!(
    /// Begins the session on the mapping that its source's new flows use, if there is one.
    fn join_primary(cx: &Context, key: &FlowKey) -> Result<Option<Decision>, DropReason> {
        let key = &{ *key };
        let Some((external, mapping)) = mapping::primary(cx, &key.near) else { return Ok(None) };
        insert(cx, key, &external, mapping.id.get(), State(State::SOLICITED))?;
        Ok(Some(if mapping.is_explicit(cx.now) {
            Decision::ExplicitMapping
        } else {
            Decision::ImplicitMapping
        }))
    }
);

global_fn!(
    /// All flows of a protocol without ports share one mapping. Only the remote address tells their replies
    /// apart, so the first host to reach a remote one keeps it.
    fn join_shared(cx: &Context, key: &FlowKey, external: &Endpoint) -> Outcome {
        let (key, external) = (&{ *key }, &{ *external });
        if session::existing(cx, &key.reversed(*external)).is_some() {
            return Err(DropReason::SessionCollision);
        }
        // The insert fails where the mapping is there already, which is just as good.
        mapping::insert(cx, external, external, key.remote_address);
        let mapping = mapping::held_by(cx, external, external).ok_or(DropReason::MappingsFull)?;
        insert(cx, key, external, mapping.id.get(), State(State::SOLICITED)).map(|()| Decision::SharedMapping)
    }
);

/// The mapping that decides about a new inbound flow; `None` leaves it to the gateway's own stack.
#[inline(never)]
pub fn receiver(cx: &Context, skb: &Skb, key: &FlowKey) -> Option<&'static Mapping> {
    let holder = lookup(&MAPPINGS, &key.near);
    let own = holder.filter(|it| it.is_live(cx.now) && !it.is_local(&key.near));
    match wildcard::for_flow(cx, skb, key, holder) {
        Some(wildcard) if own.is_none() || filtering::admits(&key.near, wildcard, key) => Some(wildcard),
        _ => own,
    }
}

global_fn!(
    /// Begins a session for an inbound packet, if `mapping` admits it.
    pub fn inbound(cx: &Context, key: &FlowKey, mapping: &Mapping) -> Outcome {
        let explicit = mapping.is_explicit(cx.now) && mapping.flags.get() & ENABLED != 0;
        let outbound_key = key.reversed(mapping.target(&key.near));
        let admitted = if explicit {
            filtering::admits(&key.near, mapping, key)
        } else {
            filtering::invites(cx, &key.near, mapping, key.remote_address)
                || has_sent(cx, &outbound_key, mapping)
        };
        if !admitted {
            return Err(DropReason::Filtered);
        }
        if let Some(old) = lookup(&FLOWS, &outbound_key) {
            if old.translated(key) != key.near && collides(cx, &outbound_key, old) {
                return Err(DropReason::SessionCollision);
            }
            flow_cache::forget(cx, &outbound_key, old);
            session::remove(cx, &outbound_key, old);
        }
        insert(
            cx,
            &outbound_key,
            &key.near,
            mapping.id.get(),
            State(if explicit { State::ADMITTED } else { 0 }),
        )?;
        Ok(match explicit {
            true if mapping.is_wildcard() => Decision::AdmittedByWildcard,
            true => Decision::AdmittedByMapping,
            false => Decision::AdmittedByFiltering,
        })
    }
);

/// Whether the host has sent to this very endpoint, in a connection that has closed since. Even the
/// strictest filtering admits it (RFC 4787 §5).
#[inline(always)]
fn has_sent(cx: &Context, key: &FlowKey, mapping: &Mapping) -> bool {
    lookup(&FLOWS, key).is_some_and(|flow| {
        flow.mapping == mapping.id.get() && !flow.state().has(State::ADMITTED) && cx.now < flow.expires.get()
    })
}

/// Whether a session keeps its two endpoints from meeting through another external port.
///
/// A session that came in by a mapping which has since ended gives way, because the host has moved its service.
#[inline(always)]
fn collides(cx: &Context, key: &FlowKey, flow: &Flow) -> bool {
    let state = flow.state();
    Session::of(key, flow).is_some_and(|session| {
        let moved = state.has(State::ADMITTED) && !session.mapping.is_explicit(cx.now);
        uplink::is_external(cx, flow.address) && session.is_live(cx.now) && !state.is_closed() && !moved
    })
}

/// Inserts both flows, the inbound one first, so that no packet leaves before its reply can return.
#[inline(never)]
pub fn insert(
    cx: &Context,
    key: &FlowKey,
    external: &Endpoint,
    mapping: u32,
    state: State,
) -> Result<(), DropReason> {
    if quota::is_reached(&key.near.address, Resource::Sessions, cx.settings.sessions_per_subscriber) {
        return Err(DropReason::SessionQuota);
    }
    let grace = cx.after(GRACE);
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
            cx.count_atomically(Counter::SessionsOpened);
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
