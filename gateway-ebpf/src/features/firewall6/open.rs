//! Begins the firewall's sessions.

use gateway_common::Shared;
use gateway_common::account::SessionTable;
use gateway_common::counters::DropReason;
use gateway_common::firewall6::{Session, Tuple};
use gateway_common::queue::Stamp;
use gateway_common::session::State;

use super::session::{self, SESSIONS, lane_of};
use super::terms::Terms;
use super::{pinhole, removal, room};
use crate::base::context::Context;
use crate::base::kernel::random;
use crate::base::table::{Insert, Table};
use crate::state::account;

/// Begins the tuple's session, in the place of one that is over. `state` says who opens it.
///
/// It is inlined, so that the search for room has frames to spare.
#[inline(always)]
pub fn begin(cx: &Context, tuple: &Tuple, state: State, terms: &Terms) -> Result<(), DropReason> {
    // The new session is counted first, so that removing an old one does not remove a pinhole that they share.
    pinhole::count_session(cx.now, tuple, terms.pinhole, terms.scope, 1);
    removal::replace(cx, tuple);
    let outcome = match room::make(cx, tuple, state, terms.scope) {
        Ok(()) => count_and_insert(cx, tuple, state, terms),
        Err(reason) => Err(reason),
    };
    if outcome != Ok(true) {
        pinhole::count_session(cx.now, tuple, terms.pinhole, terms.scope, u32::MAX);
    }
    outcome.map(drop)
}

/// False if another CPU has just begun the same session.
#[inline(always)]
fn count_and_insert(cx: &Context, tuple: &Tuple, state: State, terms: &Terms) -> Result<bool, DropReason> {
    let (subscriber, lane, stamp) = (tuple.subscriber(), lane_of(tuple, state), Stamp::at(cx.now));
    let state = State(state.0 | account::add_session(SessionTable::Firewall6, &subscriber, lane));
    let outcome = insert(tuple, state, stamp, terms);
    if outcome == Insert::Done {
        session::enqueue(tuple, state, stamp);
        return Ok(true);
    }
    account::drop_session(SessionTable::Firewall6, &subscriber, lane, state);
    if outcome == Insert::Taken { Ok(false) } else { Err(DropReason::SessionsFull) }
}

global_fn!(
    fn insert(tuple: &Tuple, state: State, stamp: Stamp, terms: &Terms) -> Insert {
        let session = Session {
            state: Shared::new(state.0),
            offloaded: Shared::new(stamp.onto(0)),
            sent_until: Shared::new(terms.sent_until),
            received_until: Shared::new(terms.received_until),
            kept_until: Shared::new(terms.kept_until),
            pinhole: terms.pinhole,
            scope: terms.scope,
            revision: Shared::new(terms.revision),
            // These name no next hop. They differ between sessions because, during an upgrade, the programs of
            // layout 1 take them as the key of a route.
            next_hops: [Shared::new(random() << 16), Shared::new(random() << 16)],
        };
        SESSIONS.insert(&{ *tuple }, &session)
    }
);
