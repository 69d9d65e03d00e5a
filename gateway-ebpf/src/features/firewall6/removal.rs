//! Removes and cuts the firewall's sessions, in the same way as [the NAT's](crate::state::removal).

use gateway_common::account::SessionTable;
use gateway_common::endpoint::TCP;
use gateway_common::firewall6::{Session, Tuple};
use gateway_common::queue::Stamp;
use gateway_common::session::State;

use super::session::{self, SESSIONS, lane_of};
use super::{annex, pinhole};
use crate::base::context::Context;
use crate::base::kernel::{compare_and_swap, wait_while};
use crate::base::table::Table;
use crate::state::removal::{Ground, mark_gone};
use crate::state::{account, queue};

global_fn!(
    /// Removes the tuple's session, if the ground applies to it.
    pub fn remove_if(cx: &Context, tuple: &Tuple, ground: Ground) -> bool {
        remove_on(cx, &{ *tuple }, ground)
    }
);

/// The same with no frame of its own, for a tuple that is on the stack.
#[inline(always)]
pub fn remove_on(cx: &Context, tuple: &Tuple, ground: Ground) -> bool {
    let Some(session) = SESSIONS.get(tuple) else { return false };
    let (state, sent_until) = (session.state(), session.sent_until.get());
    if !applies(cx, tuple, session, ground)
        || !mark_gone(&session.state, state, &session.sent_until, sent_until)
    {
        return false;
    }
    let (id, scope) = (session.pinhole, session.scope);
    annex::remove(tuple);
    SESSIONS.remove(tuple);
    account::drop_session(SessionTable::Firewall6, &tuple.subscriber(), lane_of(tuple, state), state);
    pinhole::count_session(cx.now, tuple, id, scope, u32::MAX);
    true
}

/// Frees the tuple for a new session, unless its session stands and is open.
#[inline(always)]
pub fn replace(cx: &Context, tuple: &Tuple) {
    if !remove_if(cx, tuple, Ground::Replaced) {
        await_removal(tuple);
    }
}

global_fn!(
    fn await_removal(tuple: &Tuple) {
        let tuple = *tuple;
        wait_while(
            #[inline(always)]
            || SESSIONS.get(&tuple).is_some_and(|session| session.state().has(State::GONE)),
        );
    }
);

#[inline(always)]
fn applies(cx: &Context, tuple: &Tuple, session: &Session, ground: Ground) -> bool {
    match ground {
        Ground::Ordered => true,
        Ground::Replaced => session.state().is_closed() || !session::stands(cx, tuple, session),
        Ground::GivingWay if session.may_give_way(tuple.protocol, cx.now) => true,
        Ground::GivingWay | Ground::Expired => session::live_until(tuple, session) <= cx.now,
    }
}

#[inline(always)]
pub fn remove_if_over(cx: &Context, tuple: &Tuple, session: &Session) -> bool {
    session.live_until(0) <= cx.now && remove_on(cx, tuple, Ground::Expired)
}

/// Stops a session, and gives its subscriber the room back. False if a packet has changed it meanwhile.
///
/// A connection is remembered, so that it cannot resume. It may give way.
#[inline(always)]
pub fn cut(cx: &Context, tuple: &Tuple, session: &Session) -> bool {
    let state = session.state();
    if tuple.protocol != TCP {
        return remove_if(cx, tuple, Ground::Ordered);
    } else if state.0 & (State::CUT | State::GONE) != 0 {
        return true;
    } else if !compare_and_swap(&session.state, state.0, (state.0 | State::CUT) & !State::CHARGED) {
        return false;
    }
    account::release_session(SessionTable::Firewall6, &tuple.subscriber(), lane_of(tuple, state), state);
    queue::restamp(&session.offloaded, Stamp::at(cx.now));
    session::enqueue(tuple, state, Stamp::at(cx.now));
    true
}
