//! Inserts the two flows of a new session, while other CPUs may be inserting the same keys.
//!
//! The inbound flow goes first. It claims the five-tuple, and no packet leaves before its reply can return. Whoever
//! then inserts the outbound flow has begun the session.

use gateway_common::account::SessionTable;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::Endpoint;
use gateway_common::queue::Stamp;
use gateway_common::session::{Flow, FlowKey, State};
use gateway_common::{Shared, Tick};
use zerocopy::{FromBytes, IntoBytes};

use crate::base::context::Context;
use crate::base::maps::FLOWS;
use crate::base::table::{Insert, Table};
use crate::state::connection::GRACE;
use crate::state::removal::{self, Ground};
use crate::state::session::{self, Session, lane_of, twin_of};
use crate::state::{account, stand_in};

/// What a new session begins with.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Terms {
    pub external: Endpoint,
    /// As [`Flow::mapping`].
    pub mapping: u32,
    /// A [`State`].
    pub state: u32,
    /// How long the outbound flow lasts before its first packet extends it.
    pub grace: Tick,
}

impl Terms {
    /// For a session that the host or the daemon begins. The port and the mapping have yet to be filled in.
    #[inline(always)]
    pub fn outbound(state: State) -> Self {
        Self { external: Endpoint::default(), mapping: 0, state: state.0, grace: GRACE }
    }

    #[inline(always)]
    pub fn inbound(state: State, external: Endpoint, mapping: u32) -> Self {
        Self { external, mapping, state: state.0, grace: 0 }
    }
}

/// Begins the session that has this outbound key. False if another CPU has just begun it.
#[inline(always)]
pub fn insert(cx: &Context, key: &FlowKey, terms: &Terms) -> Result<bool, DropReason> {
    let mut claimed = insert_inbound(cx, key, terms);
    if claimed == Insert::Taken {
        claimed = match judge_tuple(cx, key, terms) {
            Tuple::Ours => Insert::Done,
            Tuple::Cleared => insert_inbound(cx, key, terms),
            Tuple::Contested if evict(cx, key, terms) => insert_inbound(cx, key, terms),
            Tuple::Contested | Tuple::Held => Insert::Taken,
        };
    }
    match claimed {
        Insert::Done => insert_outbound(cx, key, terms),
        Insert::Taken => Err(DropReason::SessionCollision),
        Insert::Full => Err(DropReason::SessionsFull),
    }
}

#[inline(always)]
fn flow(to: &Endpoint, terms: &Terms, state: u32, expires: Tick) -> Flow {
    Flow {
        address: to.address,
        port: to.port,
        expires: Shared::new(expires),
        mapping: terms.mapping,
        state: Shared::new(state),
        ..Flow::default()
    }
}

global_fn!(
    fn insert_inbound(cx: &Context, key: &FlowKey, terms: &Terms) -> Insert {
        let inbound = flow(&key.near, terms, Stamp::at(cx.now).onto(0), cx.after(GRACE));
        FLOWS.insert(&key.reversed(terms.external), &inbound)
    }
);

/// What has become of the inbound flow that had a new session's five-tuple.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tuple {
    Held,
    Cleared,
    /// It is the new session's own, which another CPU is inserting too.
    Ours,
    /// It is another session's, which may give it up.
    Contested,
}

words! {
    Tuple: |tuple| tuple as u32, |word| match word { 1 => Self::Cleared, 2 => Self::Ours, 3 => Self::Contested, _ => Self::Held };
}

global_fn!(
    fn judge_tuple(cx: &Context, key: &FlowKey, terms: &Terms) -> Tuple {
        let inbound_key = &key.reversed(terms.external);
        let Some(inbound) = FLOWS.get(inbound_key) else { return Tuple::Cleared };
        let (expires, holder) = (inbound.expires.get(), inbound.translated(inbound_key));
        let has_twin = twin_of(inbound_key, inbound).is_some();
        let is_being_inserted = !has_twin && cx.now < expires && expires <= cx.after(GRACE);
        if holder == key.near && inbound.mapping == terms.mapping && (has_twin || is_being_inserted) {
            Tuple::Ours
        } else if is_being_inserted {
            Tuple::Held
        } else if Session::of(inbound_key, inbound).is_some() {
            Tuple::Contested
        } else if removal::remove_inbound(inbound_key, inbound, expires) {
            // The outbound flow of a connection that was cut stays, so that it cannot resume.
            Tuple::Cleared
        } else {
            Tuple::Held
        }
    }
);

global_fn!(
    /// Removes the session that has the new one's five-tuple, if it is over or may give way.
    fn evict(cx: &Context, key: &FlowKey, terms: &Terms) -> bool {
        let mut key = key.reversed(terms.external);
        let Some(inbound) = FLOWS.get(&key) else { return true };
        let is_early = cx.now < inbound.expires.get();
        key = key.reversed(inbound.translated(&key));
        let is_removed = removal::remove_if(cx, &key, Ground::GivingWay);
        if is_removed && is_early {
            cx.count_atomically(Counter::SessionsGivenWay);
        }
        is_removed
    }
);

global_fn!(
    fn insert_outbound(cx: &Context, key: &FlowKey, terms: &Terms) -> Result<bool, DropReason> {
        let (host, lane) = (&{ key.near.address }, lane_of(key, State(terms.state)));
        let state =
            State(terms.state | account::add_session(SessionTable::Nat, &account::key_of(host), lane));
        let expires = if terms.grace == 0 { 0 } else { cx.after(terms.grace) };
        let outcome = FLOWS.insert(&{ *key }, &flow(&terms.external, terms, state.0, expires));
        if outcome == Insert::Done {
            stand_in::count_use(host, 1);
            session::enqueue(key, state, Stamp::at(cx.now));
            return Ok(true);
        }
        // An inbound flow that is left without a twin expires within its grace.
        account::drop_session(SessionTable::Nat, &account::key_of(host), lane, state);
        if outcome == Insert::Taken { Ok(false) } else { Err(DropReason::SessionsFull) }
    }
);
