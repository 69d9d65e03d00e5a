//! Takes, finds and removes mappings, for packets and for the daemon alike.

use aya_ebpf::bindings::BPF_NOEXIST;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::mapping::{Contact, ENABLED, FILTERED, Mapping};
use gateway_common::session::FlowKey;
use gateway_common::settings::Filtering;
use gateway_common::{Shared, Tick};

use crate::alone::{Word, alone, words};
use crate::kernel::{EXISTS, Skb, compare_and_swap, lookup, random, repeat};
use crate::maps::{CONTACTS, FILTERS, MAPPINGS, Nat, PRIMARIES, revise, scramble};
use crate::quota::{self, Resource};
use crate::{pool, wildcard};

/// With 95% of the ports taken, this many probes fail twice in a million.
const PROBES: u32 = 256;

/// How long a new entry lasts before a session or a deadline keeps it.
const GRACE: Tick = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Insert {
    Full,
    Taken,
    Done,
}

words! {
    Insert: |outcome| outcome as u32, |word| match word { 1 => Self::Taken, 2 => Self::Done, _ => Self::Full };
}

pub fn new_id() -> u32 {
    random().max(1)
}

alone!(
    /// Takes the port for `internal`, if it is free or its entry is over. `remote` is the first contact.
    pub fn insert(nat, external: &Endpoint, internal: &Endpoint, remote: Address) -> Insert = take_port
);

#[inline(always)]
fn take_port(nat: &Nat, external: &Endpoint, internal: &Endpoint, remote: Address) -> Insert {
    let (external, mut held_until) = (&{ *external }, 0);
    if let Some(old) = lookup(&MAPPINGS, external) {
        let id = old.id.get();
        held_until = old.held_until.get();
        let kept = old.is_live(nat.now) || (nat.now < held_until && !old.internal.same_host(internal));
        if kept || !remove(external, old, id) {
            return Insert::Taken;
        }
    }
    let mapping = Mapping {
        internal: *internal,
        id: Shared::new(new_id()),
        held_until: Shared::new(held_until),
        idle_until: Shared::new(nat.after(GRACE)),
        first_contact: remote,
        ..Mapping::default()
    };
    let host = &mapping.internal.address;
    if !pool::block::enter(host, external) {
        return Insert::Taken;
    }
    if let Err(error) = MAPPINGS.insert(external, &mapping, BPF_NOEXIST.into()) {
        pool::block::leave(host, external);
        return if error == EXISTS { Insert::Taken } else { Insert::Full };
    }
    quota::take(host, Resource::ports(external.protocol));
    Insert::Done
}

alone!(
    /// Removes the entry, unless another CPU has done so since `id` was read from it.
    pub fn remove(external: &Endpoint, mapping: &Mapping, id: u32) -> bool = remove_once
);

#[inline(always)]
fn remove_once(external: &Endpoint, mapping: &Mapping, id: u32) -> bool {
    if id == 0 || !compare_and_swap(&mapping.id, id, 0) {
        return false;
    }
    let (external, internal) = (&{ *external }, &{ mapping.internal });
    if lookup(&PRIMARIES, internal).is_some_and(|primary| primary == external) {
        let _ = PRIMARIES.remove(internal);
    }
    if mapping.flags.get() & FILTERED != 0 {
        let _ = FILTERS.remove(external);
    }
    pool::block::leave(&internal.address, external);
    quota::give_back(&internal.address, Resource::ports(external.protocol));
    let _ = MAPPINGS.remove(external);
    revise(external);
    true
}

#[inline(always)]
pub fn remove_if_spent(nat: &Nat, external: &Endpoint, mapping: &Mapping) -> bool {
    let id = mapping.id.get();
    mapping.is_spent(nat.now) && remove(external, mapping, id)
}

/// The mapping on this port, if it is `internal`'s and in force.
#[inline(never)]
pub fn held_by(nat: &Nat, external: &Endpoint, internal: &Endpoint) -> Option<&'static Mapping> {
    lookup(&MAPPINGS, external).filter(|mapping| mapping.internal == *internal && mapping.is_live(nat.now))
}

/// The mapping that `internal`'s new flows use (RFC 4787 REQ-1).
#[inline(always)]
pub fn primary(nat: &Nat, internal: &Endpoint) -> Option<(Endpoint, &'static Mapping)> {
    let external = *lookup(&PRIMARIES, internal).filter(|external| nat.is_external(external.address))?;
    Some((external, held_by(nat, &external, internal)?))
}

/// Makes an implicit mapping for an outbound flow, which [`primary`] then finds. `external` is the
/// first endpoint to try.
#[inline(always)]
pub fn make_implicit(
    nat: &Nat,
    skb: &Skb,
    key: &FlowKey,
    internal: &Endpoint,
    external: &mut Endpoint,
) -> Result<(), DropReason> {
    if quota::is_reached(
        &key.near.address,
        Resource::ports(external.protocol),
        nat.settings.ports_per_subscriber,
    ) {
        return Err(DropReason::PortQuota);
    }
    pool::allot(nat, key.near.address, external)?;
    choose_port(nat, skb, key, internal, external)?;
    let mut result = PRIMARIES.insert(internal, &*external, BPF_NOEXIST.into());
    if result == Err(EXISTS) {
        // Either another CPU was first, and our entry lapses unused, or the primary is stale.
        if primary(nat, internal).is_some() {
            return Ok(());
        }
        result = PRIMARIES.insert(internal, &*external, 0);
    }
    result.map_err(|_| DropReason::MappingsFull)
}

/// Keeps the internal port where it can, and else takes one at random (RFC 6056 §4).
#[inline(always)]
fn choose_port(
    nat: &Nat,
    skb: &Skb,
    key: &FlowKey,
    internal: &Endpoint,
    external: &mut Endpoint,
) -> Result<(), DropReason> {
    let (mut outcome, start) = (Insert::Taken, random() >> 1);
    repeat(
        PROBES + 1,
        #[inline(always)]
        |round| {
            if round > 0 {
                external.port = Port::new(draw_port(nat, key.near.address, start + round) as u16);
            }
            if *external != key.near && !is_usable(nat, key, external) {
                return true;
            }
            outcome = try_port(nat, skb, key, internal, external);
            outcome == Insert::Taken
        },
    );
    match outcome {
        Insert::Done => Ok(()),
        Insert::Taken => Err(DropReason::PortsExhausted),
        Insert::Full => Err(DropReason::MappingsFull),
    }
}

alone!(fn draw_port(nat, host: Address, turn: u32) -> u32 = random_port);

#[inline(always)]
fn random_port(nat: &Nat, host: Address, turn: u32) -> u32 {
    let (first, last) = (nat.settings.first_port, nat.settings.last_port);
    // The gateway's own flows have no blocks.
    let blocks = pool::in_blocks().filter(|_| !nat.is_external(host));
    let count = blocks.map_or(u32::from(last.wrapping_sub(first)) + 1, |it| {
        it.block_len.wrapping_mul(it.blocks_per_subscriber)
    });
    // A small range is searched whole.
    // The kernel's random numbers can be foretold from a few of them, so none is shown as it is.
    let draw = if count <= PROBES { turn } else { scramble(nat, random()) };
    if blocks.is_some() { pool::port(nat, host, draw) } else { u32::from(first) + draw % count.max(1) }
}

alone!(
    /// Whether an implicit mapping of this flow's host may have the port.
    fn is_usable(nat, key: &FlowKey, external: &Endpoint) -> bool = is_in_range
);

#[inline(always)]
fn is_in_range(nat: &Nat, key: &FlowKey, external: &Endpoint) -> bool {
    let (external, host) = (&{ *external }, key.near.address);
    let in_range = if pool::in_blocks().is_some() && !nat.is_external(host) {
        pool::block::own(&host, external).is_some()
    } else {
        (nat.settings.first_port..=nat.settings.last_port).contains(&external.port.number())
    };
    in_range || (external.port == key.near.port && has_every_port(nat, external, &key.near))
}

#[inline(always)]
fn try_port(nat: &Nat, skb: &Skb, key: &FlowKey, internal: &Endpoint, external: &Endpoint) -> Insert {
    if let Some(holder) = lookup(&MAPPINGS, external).filter(|holder| holder.is_live(nat.now)) {
        return if holder.internal == *internal { Insert::Done } else { Insert::Taken };
    }

    if *external != key.near
        && (external.is_pcp()
            || (nat.is_own(external.address)
                && skb.has_socket(external, key.remote_address, key.remote_port)))
    {
        return Insert::Taken;
    }
    insert(nat, external, internal, key.remote_address)
}

alone!(
    /// Whether the mapping, as an explicit one, admits the remote peer of `key`.
    pub fn admits(external: &Endpoint, mapping: &Mapping, key: &FlowKey) -> bool = passes_filters
);

#[inline(always)]
fn passes_filters(external: &Endpoint, mapping: &Mapping, key: &FlowKey) -> bool {
    let flags = mapping.flags.get();
    flags & ENABLED != 0
        && (flags & FILTERED == 0
            || lookup(&FILTERS, &mapping.key(external))
                .is_some_and(|set| set.admit(key.remote_address, key.remote_port)))
}

/// Whether the mapping, as an implicit one, admits a new flow from `remote` (RFC 4787 §5).
#[inline(always)]
pub fn invites(nat: &Nat, external: &Endpoint, mapping: &Mapping, remote: Address) -> bool {
    let until = match nat.settings.filtering {
        Filtering::ENDPOINT_INDEPENDENT => mapping.solicited_until.get(),
        Filtering::ADDRESS_DEPENDENT if remote == mapping.first_contact => mapping.first_contact_until.get(),
        Filtering::ADDRESS_DEPENDENT => {
            let contact = Contact { external: *external, mapping: mapping.id.get(), remote };
            lookup(&CONTACTS, &contact).map_or(0, Shared::get)
        }
        _ => 0,
    };
    nat.now < until
}

/// Notes that the host has sent to `remote`. Answers to peers that an explicit mapping let in do not count.
#[inline(never)]
pub fn note_contact(nat: &Nat, external: &Endpoint, mapping: &Mapping, remote: Address, until: Tick) {
    mapping.solicited_until.raise(until);
    if remote == mapping.first_contact {
        mapping.first_contact_until.raise(until);
    } else if nat.settings.filtering == Filtering::ADDRESS_DEPENDENT {
        let contact = Contact { external: *external, mapping: mapping.id.get(), remote };
        match lookup(&CONTACTS, &contact) {
            Some(expiry) => expiry.raise(until),
            // If there is no room the flow still works; only that address's other ports are filtered.
            None => _ = CONTACTS.insert(&contact, &Shared::new(until), BPF_NOEXIST.into()),
        }
    }
}

/// A mapping of every port applies outbound too, whatever the range of implicit ones.
#[inline(never)]
fn has_every_port(nat: &Nat, external: &Endpoint, internal: &Endpoint) -> bool {
    external.port != Port::ANY
        && wildcard::in_force(nat, external).is_some_and(|it| it.internal.same_host(internal))
}
