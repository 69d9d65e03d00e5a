//! Takes, finds and removes mappings, for packets and for the daemon alike.

use aya_ebpf::bindings::BPF_NOEXIST;
use gateway_common::control::Status;
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::mapping::{FILTERED, Mapping};
use gateway_common::{Shared, Tick};

use super::connection::GRACE;
use super::pool::block;
use super::quota::{self, Resource};
use super::revision::revise;
use super::uplink;
use crate::base::context::Context;
use crate::base::kernel::{EXISTS, compare_and_swap, lookup, random};
use crate::base::maps::{FILTERS, MAPPINGS, PRIMARIES};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Insert {
    Full,
    Taken,
    Done,
}

words! {
    Insert: |outcome| outcome as u32, |word| match word { 1 => Self::Taken, 2 => Self::Done, _ => Self::Full };
}

impl Insert {
    /// The outcome, as a command reports it.
    #[inline(always)]
    pub fn status(self) -> Result<(), Status> {
        match self {
            Self::Done => Ok(()),
            Self::Taken => Err(Status::Taken),
            Self::Full => Err(Status::Full),
        }
    }
}

pub fn new_id() -> u32 {
    random().max(1)
}

/// Takes the port for `internal`, if it is free or its entry is over. `remote` is the first contact.
#[inline(always)]
pub fn insert(cx: &Context, external: &Endpoint, internal: &Endpoint, remote: Address) -> Insert {
    let mut held_until = 0;
    if let Some(old) = lookup(&MAPPINGS, external) {
        let id = old.id.get();
        held_until = old.held_until.get();
        let kept = old.is_live(cx.now) || (cx.now < held_until && !old.internal.same_host(internal));
        if kept || !remove(external, old, id) {
            return Insert::Taken;
        }
    }
    occupy(cx, external, internal, remote, held_until)
}

global_fn!(
    /// Takes a port that has no entry. `held_until` is that of an entry which the caller has just removed, or zero.
    pub fn occupy(
        cx: &Context,
        external: &Endpoint,
        internal: &Endpoint,
        remote: Address,
        held_until: Tick,
    ) -> Insert {
        let external = &{ *external };
        let mapping = Mapping {
            internal: *internal,
            id: Shared::new(new_id()),
            held_until: Shared::new(held_until),
            idle_until: Shared::new(cx.after(GRACE)),
            first_contact: remote,
            ..Mapping::default()
        };
        let host = &mapping.internal.address;
        if !block::enter(host, external) {
            return Insert::Taken;
        }
        if let Err(error) = MAPPINGS.insert(external, &mapping, BPF_NOEXIST.into()) {
            block::leave(host, external);
            return if error == EXISTS { Insert::Taken } else { Insert::Full };
        }
        quota::take(host, Resource::ports(external.protocol));
        Insert::Done
    }
);

global_fn!(
    /// Removes the entry, unless another CPU has done so since `id` was read from it.
    pub fn remove(external: &Endpoint, mapping: &Mapping, id: u32) -> bool {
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
        block::leave(&internal.address, external);
        quota::give_back(&internal.address, Resource::ports(external.protocol));
        let _ = MAPPINGS.remove(external);
        revise(external);
        true
    }
);

#[inline(always)]
pub fn remove_if_spent(cx: &Context, external: &Endpoint, mapping: &Mapping) -> bool {
    let id = mapping.id.get();
    mapping.is_spent(cx.now) && remove(external, mapping, id)
}

/// The mapping on this port, if it is `internal`'s and in force.
#[inline(never)]
pub fn held_by(cx: &Context, external: &Endpoint, internal: &Endpoint) -> Option<&'static Mapping> {
    lookup(&MAPPINGS, external).filter(|mapping| mapping.internal == *internal && mapping.is_live(cx.now))
}

/// The mapping that `internal`'s new flows use (RFC 4787 REQ-1).
#[inline(always)]
pub fn primary(cx: &Context, internal: &Endpoint) -> Option<(Endpoint, &'static Mapping)> {
    let external =
        *lookup(&PRIMARIES, internal).filter(|external| uplink::is_external(cx, external.address))?;
    Some((external, held_by(cx, &external, internal)?))
}
