//! Makes, changes and ends explicit mappings, at the daemon's command.

use gateway_common::control::{Claim, Ending, Release, Released, Status};
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::mapping::{FILTERED, Mapping, TERMS};
use gateway_common::settings::{Features, Sharing};

use crate::base::context::Context;
use crate::base::kernel::{Skb, atomic_and, atomic_or, is_on, overwrite};
use crate::base::maps::{FILTERS, MAPPINGS};
use crate::base::table::Table;
use crate::state::pool::{allotment, block};
use crate::state::revision::revise;
use crate::state::{mapping, scarcity, service, uplink, wildcard};

/// Whether the pool lets `internal` have this endpoint.
#[inline(always)]
pub fn is_granted(cx: &Context, external: &Endpoint, internal: &Endpoint) -> bool {
    !is_on(Features::POOL)
        || !uplink::is_usual(cx, external.address)
        || mapping::held_by(cx, external, internal).is_some()
        || allotment::grant(cx, internal.address, external)
}

/// Whether the administrator has chosen an address of the pool, for a port that is in no block.
#[inline(always)]
fn is_beside_pool(cx: &Context, Claim { external, flags, .. }: &Claim) -> bool {
    flags & Claim::CHOSEN != 0
        && block::division_of(cx, external.address).is_none_or(|it| it.block_of(external).is_none())
}

global_fn!(
    /// Whether a socket has the port, or else a range or a rule that a claim with these flags does not outrank.
    fn is_reserved(cx: &Context, skb: &Skb, external: &Endpoint, flags: u32) -> bool {
        let is_visited = || wildcard::is_in_range(cx, external) || service::has_rule(cx, external);
        !external.is_range()
            && (service::has_socket(cx, skb, external, (Address::UNSPECIFIED, Port::ANY))
                || (flags & Claim::FIRM == 0 && is_visited()))
    }
);

/// Returns the id of a mapping whose sessions it has stopped, or zero.
#[inline(always)]
pub fn claim(cx: &Context, skb: &Skb, command: &Claim) -> Result<u32, Status> {
    let Claim { external, internal, .. } = command;
    if !(is_beside_pool(cx, command) || is_granted(cx, external, internal)) {
        return Err(Status::Taken);
    }
    let own = mapping::held_by(cx, external, internal);
    if !own.is_some_and(|it| it.is_explicit(cx.now)) && is_reserved(cx, skb, external, command.flags) {
        return Err(Status::Taken);
    }
    if let Some(mapping) = own {
        return enforce(cx, command, mapping).then_some(0).ok_or(Status::Full);
    }
    let mut other = MAPPINGS.get(external).filter(|it| it.internal != *internal);
    match other {
        Some(holder) if command.flags & Claim::FIRM != 0 && !holder.is_explicit(cx.now) => {
            (holder.id.get() == command.displaced).then_some(()).ok_or(Status::InUse)?;
        }
        _ => other = other.filter(|it| scarcity::gives_up(cx, it, internal)),
    }
    let cut = match other {
        Some(mapping) => mapping::reassign(cx, external, mapping, internal),
        None => {
            let cut = reclaim_hold_down(cx, external, internal);
            mapping::status(mapping::insert(cx, external, internal, Address::UNSPECIFIED))?;
            cut
        }
    };
    let mapping = mapping::held_by(cx, external, internal).ok_or(Status::Taken)?;
    let enforced = enforce(cx, command, mapping);
    // No packet has used the new entry, so it needs no grace. If the claim has failed, this leaves it spent.
    if mapping.solicited_until.get() == 0 {
        mapping.idle_until.set(0);
    }
    enforced.then_some(cut).ok_or(Status::Full)
}

/// A host may point a port that is held down for it at another of its own ports, ending the old flows.
#[inline(always)]
fn reclaim_hold_down(cx: &Context, external: &Endpoint, internal: &Endpoint) -> u32 {
    if let Some(old) = MAPPINGS.get(external)
        && old.internal.same_host(internal)
        && !old.is_explicit(cx.now)
        && cx.now < old.held_until.get()
    {
        return mapping::restart(old);
    }
    0
}

/// Makes `mapping` the explicit one that the command describes, if there is room. What can fail comes first.
#[inline(never)]
fn enforce(cx: &Context, command: &Claim, mapping: &Mapping) -> bool {
    let Claim { external, internal, .. } = command;
    let filtered = command.flags & FILTERED != 0;
    if filtered && FILTERS.insert(external, &command.filters, 0).is_err() {
        return false;
    }
    let promoted = if external.is_range() {
        overwrite(&mapping.first_contact, Address(command.span));
        true
    } else {
        mapping::primary(cx, internal, external.address).is_some_and(|(_, it)| it.is_explicit(cx.now))
            || mapping::set_primary(cx, internal, external)
    };
    if promoted {
        let deadline = cx.after(command.lifetime);
        // Packets change the other flags meanwhile. The filters apply before the mapping is enabled.
        atomic_or(&mapping.flags, command.flags & FILTERED);
        atomic_and(&mapping.flags, command.flags | !TERMS);
        atomic_or(&mapping.flags, command.flags & TERMS);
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
pub fn release(cx: &Context, command: &Release) -> Result<Released, Status> {
    let Release { external, internal, .. } = command;
    let mapping = MAPPINGS.get(external).filter(|it| it.internal == *internal).ok_or(Status::NotFound)?;
    mapping.deadline.set(0);
    mapping.held_until.set(cx.after(command.hold_down));
    let cut = if command.ending == Ending::CUT { mapping::restart(mapping) } else { 0 };
    // Only other subscribers' sharers may keep the entry now, and its owner must not pay for those.
    if command.ending == Ending::CUT
        && command.hold_down == 0
        && cx.settings.sharing == Sharing::ACROSS_SUBSCRIBERS
    {
        mapping::discharge(external, mapping);
    }
    revise(external);
    let still_used = mapping.used_until().saturating_sub(cx.now);
    mapping::remove_if_spent(cx, external, mapping);
    Ok(Released { still_used, cut })
}
