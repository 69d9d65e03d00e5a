//! Makes, changes and ends explicit mappings, at the daemon's command.

use gateway_common::Tick;
use gateway_common::control::{Claim, Ending, Release, Status};
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::mapping::{FILTERED, Mapping};
use gateway_common::settings::Features;

use crate::base::context::Context;
use crate::base::kernel::{Skb, is_on, lookup};
use crate::base::maps::{FILTERS, MAPPINGS, PRIMARIES};
use crate::state::pool::allotment;
use crate::state::revision::revise;
use crate::state::{mapping, uplink};

/// Whether the pool lets `internal` have this endpoint.
#[inline(always)]
pub fn is_granted(cx: &Context, external: &Endpoint, internal: &Endpoint) -> bool {
    !is_on(Features::POOL)
        || mapping::held_by(cx, external, internal).is_some()
        || allotment::grant(cx, internal.address, external)
}

#[inline(always)]
pub fn claim(cx: &Context, skb: &Skb, command: &Claim) -> Result<(), Status> {
    let Claim { external, internal, .. } = command;
    if !is_granted(cx, external, internal) {
        return Err(Status::Taken);
    }
    let own = mapping::held_by(cx, external, internal);
    if !own.is_some_and(|it| it.is_explicit(cx.now))
        && uplink::is_own(external.address)
        && skb.has_socket(external, Address::UNSPECIFIED, Port::ANY)
    {
        return Err(Status::Taken);
    }
    if let Some(mapping) = own {
        return enforce(cx, command, mapping).then_some(()).ok_or(Status::Full);
    }
    reclaim_hold_down(cx, external, internal);
    mapping::insert(cx, external, internal, Address::UNSPECIFIED).status()?;
    let mapping = mapping::held_by(cx, external, internal).ok_or(Status::Taken)?;
    let enforced = enforce(cx, command, mapping);
    // No packet has used the new entry, so it needs no grace. If the claim has failed, this leaves it spent.
    if mapping.solicited_until.get() == 0 {
        mapping.idle_until.set(0);
    }
    enforced.then_some(()).ok_or(Status::Full)
}

/// A host may point a port that is held down for it at another of its own ports, ending the old flows.
#[inline(always)]
fn reclaim_hold_down(cx: &Context, external: &Endpoint, internal: &Endpoint) {
    if let Some(old) = lookup(&MAPPINGS, external)
        && old.internal.same_host(internal)
        && !old.is_explicit(cx.now)
        && cx.now < old.held_until.get()
    {
        end_flows(old);
    }
}

/// Makes `mapping` the explicit one that the command describes, if there is room. What can fail comes first.
#[inline(never)]
fn enforce(cx: &Context, command: &Claim, mapping: &Mapping) -> bool {
    let Claim { external, internal, .. } = command;
    let filtered = command.flags & FILTERED != 0;
    if filtered && FILTERS.insert(external, &command.filters, 0).is_err() {
        return false;
    }
    let has_explicit = mapping::primary(cx, internal).is_some_and(|(_, it)| it.is_explicit(cx.now));
    let promoted = has_explicit || PRIMARIES.insert(internal, external, 0).is_ok();
    if promoted {
        let deadline = cx.after(command.lifetime);
        mapping.flags.set(command.flags);
        mapping.deadline.set(deadline);
        mapping.held_until.set(deadline.saturating_add(command.hold_down));
        revise(external);
    }
    if mapping.flags.get() & FILTERED == 0 {
        let _ = FILTERS.remove(external);
    }
    promoted
}

/// The mapping's filters stay, so that a flow which they stopped does not resume.
#[inline(always)]
pub fn release(cx: &Context, command: &Release) -> Result<Tick, Status> {
    let Release { external, internal, .. } = command;
    let mapping =
        lookup(&MAPPINGS, external).filter(|it| it.internal == *internal).ok_or(Status::NotFound)?;
    mapping.deadline.set(0);
    mapping.held_until.set(cx.after(command.hold_down));
    if command.ending == Ending::CUT {
        end_flows(mapping);
    }
    revise(external);
    let still_used = mapping.used_until().saturating_sub(cx.now);
    mapping::remove_if_spent(cx, external, mapping);
    Ok(still_used)
}

#[inline(always)]
fn end_flows(mapping: &Mapping) {
    mapping.id.set(mapping::new_id());
    mapping.idle_until.set(0);
    mapping.established_until.set(0);
    mapping.established.set(0);
    mapping.solicited_until.set(0);
    mapping.first_contact_until.set(0);
}
