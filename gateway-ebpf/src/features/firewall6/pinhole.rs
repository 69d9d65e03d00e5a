//! Pinholes: which one admits a flow, and how long its entry stays.

use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::Tick;
use gateway_common::firewall6::{Filters6, Pinhole, SCOPES, Session, Tuple};
use gateway_common::mapping::{ENABLED, FILTERED};

use super::terms::Terms;
use crate::base::context::Context;
use crate::base::kernel::{atomic_add, lookup, table};
use crate::base::table::Table;
use crate::state::connection::GRACE;

hash_table!(pub PINHOLES in pinholes: Tuple => Pinhole, "pinholes6");

/// Each pinhole's filters, under its key. The daemon writes them before it claims the pinhole.
#[map(name = "filters6")]
pub static FILTERS: HashMap<Tuple, Filters6> = table();

/// The pinhole that admitted the session, unless that was cut.
#[inline(always)]
pub fn of(tuple: &Tuple, session: &Session) -> Option<&'static Pinhole> {
    if session.pinhole == 0 {
        return None;
    }
    PINHOLES.get(&tuple.pinhole(session.scope)).filter(|pinhole| pinhole.id == session.pinhole)
}

#[inline(always)]
fn passes(pinhole: &Pinhole, tuple: &Tuple, scope: u32) -> bool {
    let flags = pinhole.flags.get();
    flags & ENABLED != 0
        && (flags & FILTERED == 0
            || lookup(&FILTERS, &tuple.pinhole(scope)).is_some_and(|set| filters_admit(set, tuple)))
}

global_fn!(
    fn filters_admit(filters: &Filters6, tuple: &Tuple) -> bool {
        filters.admit(tuple)
    }
);

/// The filters are looked at again only after a change.
#[inline(always)]
pub fn still_admits(pinhole: &Pinhole, tuple: &Tuple, session: &Session) -> bool {
    let revision = pinhole.revision.get();
    if session.revision.get() != revision && passes(pinhole, tuple, session.scope) {
        session.revision.set(revision);
    }
    session.revision.get() == revision
}

/// If a pinhole admits this inbound flow, notes it in `terms`. The narrowest comes first.
#[inline(always)]
pub fn admit(cx: &Context, tuple: &Tuple, terms: &mut Terms) -> bool {
    (0..SCOPES).any(|scope| try_scope(cx, tuple, scope, terms))
}

global_fn!(
    fn try_scope(cx: &Context, tuple: &Tuple, scope: u32, terms: &mut Terms) -> bool {
        let found = PINHOLES.get(&tuple.pinhole(scope));
        let Some(pinhole) = found.filter(|pinhole| pinhole.is_open(cx.now)) else { return false };
        let revision = pinhole.revision.get();
        // PCP's own ports are never opened (RFC 6887 §11.3).
        if tuple.is_pcp() || !passes(pinhole, tuple, scope) {
            return false;
        }
        (terms.pinhole, terms.scope, terms.revision) = (pinhole.id, scope, revision);
        terms.received_until = cx.after(GRACE);
        true
    }
);

global_fn!(
    /// Adds `change`, which wraps, to the sessions of the pinhole with this id.
    pub fn count_session(now: Tick, tuple: &Tuple, id: u32, scope: u32, change: u32) {
        let key = tuple.pinhole(scope);
        if id != 0
            && let Some(pinhole) = PINHOLES.get(&key).filter(|pinhole| pinhole.id == id)
        {
            atomic_add(&pinhole.sessions, change.cast_signed());
            if pinhole.is_spent(now) {
                remove(&key);
            }
        }
    }
);

#[inline(always)]
pub fn remove(key: &Tuple) {
    PINHOLES.remove(key);
    let _ = FILTERS.remove(key);
}
