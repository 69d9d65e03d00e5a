//! Removes and cuts the NAT's sessions.
//!
//! A CPU judges the entry that it has in hand, and then sets [`State::GONE`] in it by a compare-and-swap. So it never
//! removes a session that has changed since, or a later one under the same key, and counts are given back once.

use gateway_common::account::SessionTable;
use gateway_common::endpoint::TCP;
use gateway_common::queue::Stamp;
use gateway_common::session::{Flow, FlowKey, State};
use gateway_common::{Shared, Tick};

use super::revision::revise;
use super::session::{self, Condition, Session, lane_of, mapping_of, twin_of};
use super::{account, mapping, queue, stand_in, usage};
use crate::base::context::Context;
use crate::base::kernel::{
    add_traffic, atomic_add, atomic_and, compare_and_swap, fetch_or, overwrite, wait_while,
};
use crate::base::maps::FLOWS;
use crate::base::table::Table;

/// Why a session would be removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ground {
    /// Its time is over.
    Expired,
    /// A new session needs its key. It gives that up unless it stands and is open.
    Replaced,
    /// A new session needs its room or its port. It gives that up unless it stands and is confirmed.
    GivingWay,
    /// The daemon says so, or its flow has moved to another address.
    Ordered,
}

words! {
    Ground: |ground| ground as u32,
        |word| match word { 1 => Self::Replaced, 2 => Self::GivingWay, 3 => Self::Ordered, _ => Self::Expired };
}

/// Removes the session that has this outbound key, if the ground applies to it.
#[inline(always)]
pub fn remove_if(cx: &Context, key: &FlowKey, ground: Ground) -> bool {
    let Some(flow) = FLOWS.get(key) else { return false };
    let (state, expires) = (flow.state(), flow.expires.get());
    applies(cx, key, flow, ground) && remove(key, flow, state, expires)
}

/// Frees this outbound key for a new session, unless its session stands and is open.
#[inline(always)]
pub fn replace(cx: &Context, key: &FlowKey) {
    replace_if(cx, key, Ground::Replaced);
}

/// The same on any ground.
#[inline(always)]
pub fn replace_if(cx: &Context, key: &FlowKey, ground: Ground) {
    if !remove_if(cx, key, ground) {
        await_removal(key);
    }
}

global_fn!(
    /// Waits for another CPU to finish a removal. A new session that met the old one's remains would lose its packet.
    fn await_removal(key: &FlowKey) {
        let key = *key;
        wait_while(
            #[inline(always)]
            || FLOWS.get(&key).is_some_and(|flow| flow.state().has(State::GONE)),
        );
    }
);

#[inline(always)]
fn applies(cx: &Context, key: &FlowKey, flow: &Flow, ground: Ground) -> bool {
    let (state, is_late) = (flow.state(), flow.expires.get() <= cx.now);
    match ground {
        Ground::Ordered => return true,
        Ground::Replaced if state.is_closed() => return true,
        Ground::GivingWay if state.may_give_way(key.near.protocol) => return true,
        Ground::Expired if !is_late => return false,
        _ => {}
    }
    match session::condition(cx, key, flow) {
        Condition::Orphaned | Condition::Expired => true,
        Condition::Barred | Condition::Draining => ground == Ground::Replaced,
        Condition::Standing => false,
    }
}

/// Makes this CPU the one that removes an entry, if its state and its expiry still are as they were judged.
#[inline(always)]
pub fn mark_gone(word: &Shared<u32>, state: State, expiry: &Shared<Tick>, expires: Tick) -> bool {
    if state.has(State::GONE) || !compare_and_swap(word, state.0, state.0 | State::GONE) {
        return false;
    }
    // A later session in the same place may have the same state, but not the same expiry.
    let is_same = expiry.get() == expires;
    if !is_same {
        atomic_and(word, !State::GONE);
    }
    is_same
}

global_fn!(
    /// Everything is read before the flows are removed, since their slots may be filled again at once.
    fn remove(key: &FlowKey, outbound: &Flow, state: State, expires: Tick) -> bool {
        if !mark_gone(&outbound.state, state, &outbound.expires, expires) {
            return false;
        }
        if !state.has(State::CUT) {
            leave_mapping(key, outbound, state);
        }
        let twin =
            twin_of(key, outbound).filter(|twin| fetch_or(&twin.state, State::GONE) & State::GONE == 0);
        usage::take_over(
            &usage::identity(&{ key.near.address }),
            &outbound.traffic,
            twin.map(|it| &it.traffic),
        );
        if twin.is_some() {
            FLOWS.remove(&key.reversed(outbound.translated(key)));
        }
        FLOWS.remove(key);
        let host = &{ key.near.address };
        account::drop_session(SessionTable::Nat, &account::key_of(host), lane_of(key, state), state);
        stand_in::count_use(host, -1);
        true
    }
);

#[inline(always)]
fn leave_mapping(key: &FlowKey, outbound: &Flow, state: State) {
    let Some(mapping) = mapping_of(key, outbound) else { return };
    if outbound.is_sharer() {
        return mapping::drop_sharer(mapping);
    }
    if state.is_established() {
        atomic_add(&mapping.established, u32::MAX);
    }
    add_traffic(&mapping.past, outbound.traffic.packets.get(), outbound.traffic.bytes.get());
    if let Some(inbound) = twin_of(key, outbound) {
        add_traffic(&mapping.past, inbound.traffic.packets.get(), inbound.traffic.bytes.get());
    }
}

/// Removes an inbound flow alone, if it still is as it was when `expires` was read.
#[inline(always)]
pub fn remove_inbound(key: &FlowKey, flow: &Flow, expires: Tick) -> bool {
    mark_gone(&flow.state, flow.state(), &flow.expires, expires) && FLOWS.remove(key)
}

/// Removes a session that is over, or an inbound flow that has outlived its twin.
#[inline(always)]
pub fn remove_if_over(cx: &Context, key: &FlowKey, flow: &Flow) -> bool {
    let expires = flow.expires.get();
    if cx.now < expires {
        false
    } else if key.is_outbound() {
        remove_if(cx, key, Ground::Expired)
    } else {
        twin_of(key, flow).is_none() && remove_inbound(key, flow, expires)
    }
}

/// Removes a session before its time, and with it a mapping that it alone has kept.
#[inline(always)]
pub fn remove_early(cx: &Context, key: &FlowKey, ground: Ground) -> bool {
    let Some(flow) = FLOWS.get(key) else { return false };
    let (external, id) = (flow.translated(key), flow.mapping);
    let removed = remove_if(cx, key, ground);
    if removed {
        mapping::remove_if_vacated(cx, &external, id);
    }
    removed
}

/// Stops a session, and gives its subscriber the room back. False if a packet has changed it meanwhile.
///
/// A connection is remembered until it would have expired, so that it cannot resume. It may give way.
#[inline(always)]
pub fn cut(cx: &Context, key: &FlowKey, outbound: &Flow) -> bool {
    let (state, external) = (outbound.state(), outbound.translated(key));
    if key.near.protocol != TCP || outbound.expires.get() <= cx.now {
        return remove_early(cx, key, Ground::Ordered);
    } else if state.0 & (State::CUT | State::GONE) != 0 {
        return true;
    } else if !compare_and_swap(&outbound.state, state.0, (state.0 | State::CUT) & !State::CHARGED) {
        return false;
    }
    revise(&external);
    leave_mapping(key, outbound, state);
    account::release_session(
        SessionTable::Nat,
        &account::key_of(&key.near.address),
        lane_of(key, state),
        state,
    );
    if let Some(inbound) = twin_of(key, outbound) {
        queue::restamp(&inbound.state, Stamp::at(cx.now));
    }
    session::enqueue(key, state, Stamp::at(cx.now));
    mapping::remove_if_vacated(cx, &external, outbound.mapping);
    true
}

/// Makes a session a sharer of its port, so that it goes on when another endpoint takes the mapping's place. False if a
/// packet has changed it meanwhile.
#[inline(always)]
pub fn make_sharer(key: &FlowKey, outbound: &Flow) -> bool {
    let state = outbound.state();
    // While the session is marked as gone, no other CPU removes it or follows its connection.
    if !mark_gone(&outbound.state, state, &outbound.expires, outbound.expires.get()) {
        return false;
    }
    if let Some(Session { inbound, mapping, .. }) = Session::of(key, outbound)
        && !outbound.is_sharer()
        && mapping::add_sharer(mapping)
    {
        overwrite(&inbound.mapping, Flow::SHARER);
        overwrite(&outbound.mapping, Flow::SHARER);
        if state.is_established() {
            atomic_add(&mapping.established, u32::MAX);
        }
        // The session no longer answers to the filters of the mapping on its port.
        atomic_and(&outbound.state, !State::ADMITTED);
    }
    atomic_and(&outbound.state, !State::GONE);
    true
}
