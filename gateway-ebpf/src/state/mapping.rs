//! Takes, finds and removes mappings, for packets and for the daemon alike.

use gateway_common::control::Status;
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::mapping::{CHARGED, FILTERED, GONE, Mapping, ONE_SHARER, SOLE, TENTATIVE, UNUSED};
use gateway_common::session::Flow;
use gateway_common::{Shared, Tick};

use super::connection::GRACE;
use super::pool::block;
use super::port_count::{self, COUNTS};
use super::revision::revise;
use super::{stand_in, uplink};
use crate::base::context::Context;
use crate::base::kernel::{
    atomic_add, atomic_and, atomic_or, compare_and_swap, fetch_add, fetch_and, overwrite, random,
};
use crate::base::maps::{FILTERS, MAPPINGS, PRIMARIES, mappings};
use crate::base::table::{Insert, Table};

/// The outcome of an insert, as a command reports it.
#[inline(always)]
pub fn status(outcome: Insert) -> Result<(), Status> {
    match outcome {
        Insert::Done => Ok(()),
        Insert::Taken => Err(Status::Taken),
        Insert::Full => Err(Status::Full),
    }
}

pub fn new_id() -> u32 {
    random().clamp(1, Flow::SHARER - 1)
}

/// Whether `internal` may have the port of this entry, which is then removed.
#[inline(always)]
pub fn yields_to(cx: &Context, old: &Mapping, internal: &Endpoint) -> bool {
    let is_held = cx.now < old.held_until.get() && !old.internal.same_host(internal);
    !old.is_live(cx.now) && !is_held && old.sharers() == 0
}

/// Takes the port for `internal`, if it is free or its entry is over. `remote` is the first contact.
#[inline(always)]
pub fn insert(cx: &Context, external: &Endpoint, internal: &Endpoint, remote: Address) -> Insert {
    let mut held_until = 0;
    if let Some(old) = MAPPINGS.get(external) {
        let id = old.id.get();
        held_until = old.held_until.get();
        if old.internal == *internal && old.sharers() != 0 && !old.is_live(cx.now) {
            // Only sharers have kept the entry, and its own endpoint takes it up again.
            restart(old);
            old.idle_until.raise(cx.after(GRACE));
            return Insert::Done;
        } else if !yields_to(cx, old, internal) || !remove(external, old, id, 0) {
            return Insert::Taken;
        }
    }
    occupy(cx, external, internal, remote, held_until)
}

/// Takes a port that has no entry. `held_until` is that of an entry which the caller has just removed, or zero.
#[inline(always)]
fn occupy(
    cx: &Context,
    external: &Endpoint,
    internal: &Endpoint,
    remote: Address,
    held_until: Tick,
) -> Insert {
    let host = &{ internal.address };
    if !block::enter(cx, host, external) {
        return Insert::Taken;
    }
    let counts = port_count::add(*host, external, port_count::due(cx, external));
    let outcome = insert_entry(external, internal, remote, counts, held_until);
    if outcome == Insert::Done {
        stand_in::count_use(host, 1);
    } else {
        port_count::subtract(*host, external, counts);
        block::leave(host, external);
    }
    outcome
}

global_fn!(
    /// The entry is built in this frame, which has few calls under it. The caller has just looked the key up, which
    /// has moved any former entry.
    fn insert_entry(
        external: &Endpoint,
        internal: &Endpoint,
        remote: Address,
        counts: u32,
        held_until: Tick,
    ) -> Insert {
        let mapping = Mapping {
            internal: *internal,
            flags: Shared::new(counts | UNUSED | TENTATIVE),
            held_until: Shared::new(held_until),
            first_contact: remote,
            ..Mapping::default()
        };
        let external = &{ *external };
        mapping.id.set(new_id());
        let Some(cx) = Context::get() else { return Insert::Full };
        mapping.idle_until.set(cx.after(GRACE));
        mappings::insert(external, &mapping)
    }
);

global_fn!(
    /// Removes the entry if it has these `flags` and no sharer, unless another CPU has done so since `id` was read.
    pub fn remove(external: &Endpoint, mapping: &Mapping, id: u32, flags: u32) -> bool {
        let seen = mapping.flags.get();
        let may_go = id != 0 && seen & (flags | GONE) == flags && seen < ONE_SHARER;
        if !may_go || !compare_and_swap(&mapping.flags, seen, seen | GONE) {
            return false;
        } else if !compare_and_swap(&mapping.id, id, 0) {
            // The slot holds a later mapping.
            atomic_and(&mapping.flags, !GONE);
            return false;
        }
        let (external, internal) = (&{ *external }, &mut { mapping.internal });
        remove_primary(internal, external);
        if seen & FILTERED != 0 {
            let _ = FILTERS.remove(external);
        }
        block::leave(&internal.address, external);
        port_count::subtract(internal.address, external, seen & COUNTS);
        stand_in::count_use(&internal.address, -1);
        MAPPINGS.remove(external);
        revise(external);
        true
    }
);

#[inline(always)]
pub fn remove_if_spent(cx: &Context, external: &Endpoint, mapping: &Mapping) -> bool {
    let id = mapping.id.get();
    mapping.is_spent(cx.now) && remove(external, mapping, id, 0)
}

/// Frees the port of a session that was removed before its time, if nothing else keeps it. `id` is the session's.
#[inline(always)]
pub fn remove_if_vacated(cx: &Context, external: &Endpoint, id: u32) {
    if let Some(mapping) = MAPPINGS.get(external) {
        let own = mapping.id.get();
        let is_spent = mapping.is_spent(cx.now);
        if is_spent || (own == id && !mapping.is_claimed(cx.now)) {
            remove(external, mapping, own, if is_spent { 0 } else { SOLE });
        }
    }
}

/// Notes that a session is about to belong to the mapping. False if the mapping is being removed.
#[inline(always)]
pub fn join(mapping: &Mapping) -> bool {
    let seen = mapping.flags.get();
    if seen & (UNUSED | SOLE) == 0 {
        return seen & GONE == 0;
    }
    let is_first =
        seen & (UNUSED | GONE) == UNUSED && compare_and_swap(&mapping.flags, seen, seen ^ (UNUSED | SOLE));
    is_first || fetch_and(&mapping.flags, !(UNUSED | SOLE)) & GONE == 0
}

/// Counts a session of another endpoint that is about to share the port. False if the mapping is being removed.
#[inline(always)]
pub fn add_sharer(mapping: &Mapping) -> bool {
    let is_gone = fetch_add(&mapping.flags, ONE_SHARER) & GONE != 0;
    if is_gone {
        drop_sharer(mapping);
    }
    !is_gone
}

#[inline(always)]
pub fn drop_sharer(mapping: &Mapping) {
    atomic_add(&mapping.flags, ONE_SHARER.wrapping_neg());
}

/// Has the mapping end with its session, if that is its only one and now lasts `until` an earlier time.
#[inline(always)]
pub fn shorten_if_sole(mapping: &Mapping, until: Tick) {
    let before = mapping.idle_until.get();
    // A second session that joins meanwhile must not lose the time that it has added.
    if mapping.has(SOLE)
        && until < before
        && compare_and_swap(&mapping.idle_until, before, until)
        && !mapping.has(SOLE)
    {
        mapping.idle_until.raise(before);
    }
}

/// Gives the mapping a new id, which ends its sessions. Sharers go on. Returns the old id, or zero if it had none.
#[inline(always)]
pub fn restart(mapping: &Mapping) -> u32 {
    let (id, flags) = (mapping.id.get(), fetch_and(&mapping.flags, !SOLE));
    mapping.id.set(new_id());
    atomic_or(&mapping.flags, UNUSED);
    mapping.idle_until.set(0);
    mapping.established_until.set(0);
    mapping.established.set(0);
    mapping.solicited_until.set(0);
    mapping.first_contact_until.set(0);
    if flags & UNUSED == 0 { id } else { 0 }
}

global_fn!(
    /// Gives the entry to `internal`, which ends its owner's sessions. Sharers go on. Returns as [`restart`].
    pub fn reassign(cx: &Context, external: &Endpoint, mapping: &Mapping, internal: &Endpoint) -> u32 {
        // While it has a sharer, no other CPU removes the entry.
        if !add_sharer(mapping) {
            return 0;
        }
        let (external, owner) = (&{ *external }, &mut { mapping.internal });
        discharge(external, mapping);
        overwrite(&mapping.internal, *internal);
        let cut = restart(mapping);
        mapping.idle_until.raise(cx.after(GRACE));
        [&mapping.past.packets, &mapping.past.bytes].iter().for_each(|count| count.set(0));
        remove_primary(owner, external);
        stand_in::count_use(&owner.address, -1);
        stand_in::count_use(&{ internal.address }, 1);
        adopt(cx, external, mapping);
        drop_sharer(mapping);
        cut
    }
);

/// Takes the port out of its subscriber's quota, although the entry stays.
#[inline(always)]
pub fn discharge(external: &Endpoint, mapping: &Mapping) {
    let seen = mapping.flags.get();
    if seen & (CHARGED | GONE) == CHARGED && compare_and_swap(&mapping.flags, seen, seen & !CHARGED) {
        port_count::subtract(mapping.internal.address, external, CHARGED);
    }
}

/// Brings the counts that the mapping is in up to date. If that loses a race, the next sweep tries again.
#[inline(always)]
pub fn adopt(cx: &Context, external: &Endpoint, mapping: &Mapping) -> bool {
    let (seen, host) = (mapping.flags.get(), mapping.internal.address);
    let due = port_count::due(cx, external) & if mapping.is_live(cx.now) { COUNTS } else { seen | !CHARGED };
    let added = port_count::add(host, external, due & !seen);
    let excess = seen & COUNTS & !due;
    let done = seen & GONE == 0 && compare_and_swap(&mapping.flags, seen, (seen | added) & !excess);
    port_count::subtract(host, external, if done { excess } else { added });
    done
}

/// The mapping on this port, if it is `internal`'s and in force.
#[inline(always)]
pub fn held_by(cx: &Context, external: &Endpoint, internal: &Endpoint) -> Option<&'static Mapping> {
    MAPPINGS.get(external).filter(|mapping| mapping.internal == *internal && mapping.is_live(cx.now))
}

/// The key of `internal`'s primary on this external address. A subscriber has one address of the pool, and so one key.
#[inline(always)]
pub fn primary_key(cx: &Context, internal: &Endpoint, address: Address) -> Endpoint {
    internal.tagged(if uplink::is_usual(cx, address) { 0 } else { address.tag() })
}

/// The mapping that `internal`'s new flows use where they leave with `address` (RFC 4787 REQ-1).
#[inline(always)]
pub fn primary(cx: &Context, internal: &Endpoint, address: Address) -> Option<(Endpoint, &'static Mapping)> {
    let mut key = primary_key(cx, internal, address);
    let is_usual = key.tag == 0;
    key = PRIMARIES.get(&key)?.get();
    let fits = if is_usual { uplink::is_usual(cx, key.address) } else { key.address == address };
    fits.then_some(())?;
    Some((key, held_by(cx, &key, internal)?))
}

global_fn!(
    /// Has `internal`'s new flows use `external`. False if there is no room to note that.
    pub fn set_primary(cx: &Context, internal: &Endpoint, external: &Endpoint) -> bool {
        let key = &primary_key(cx, internal, external.address);
        match PRIMARIES.insert(key, &Shared::new(*external)) {
            Insert::Taken => PRIMARIES.get(key).map(|primary| primary.set(*external)).is_some(),
            outcome => outcome == Insert::Done,
        }
    }
);

/// The address may have become the usual one since the primary was set, or have ceased to be, so both keys are tried.
/// `internal` serves as each of them.
#[inline(always)]
fn remove_primary(internal: &mut Endpoint, external: &Endpoint) {
    let names_it = |key: &Endpoint| PRIMARIES.get(key).is_some_and(|primary| primary.get() == *external);
    if !names_it(internal) {
        internal.tag = external.address.tag();
        if !names_it(internal) {
            return;
        }
    }
    PRIMARIES.remove(internal);
}
