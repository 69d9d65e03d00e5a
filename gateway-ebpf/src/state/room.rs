//! Makes room for a new session of the NAT, by the rules of [`budget`].

use gateway_common::account::SessionTable;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::flood::FloodKey;
use gateway_common::queue::Stamp;
use gateway_common::session::{FlowKey, State};
use gateway_common::slots::Key;

use super::budget::{self, Newcomer, Room, Sessions, Taken};
use super::removal::{self, Ground};
use super::session::{TICKETS, lane_of, twin_of};
use super::{account, flood, queue, uplink};
use crate::base::context::Context;
use crate::base::kernel::element;
use crate::base::maps::FLOWS;
use crate::base::table::Table;

struct Nat;

impl Sessions for Nat {
    const TABLE: SessionTable = SessionTable::Nat;

    #[inline(always)]
    fn marks(index: u32) -> Option<(u8, Stamp)> {
        element(&TICKETS, index).map(queue::marks)
    }

    #[inline(always)]
    fn redeem(index: u32, newcomer: &Newcomer) -> bool {
        redeem(index, newcomer)
    }

    #[inline(always)]
    fn take_ticket(newcomer: &mut Newcomer) -> Taken {
        take_ticket(newcomer)
    }
}

/// `key` is that of the session's outbound flow. A flood of such sessions is noted under `flooded`, unless that is
/// unspecified.
#[inline(always)]
pub fn make(cx: &Context, key: &FlowKey, state: State, flooded: &Endpoint) -> Result<(), DropReason> {
    if !state.is_visitor() && budget::is_roomy(cx, SessionTable::Nat) {
        return Ok(());
    }
    budget::make_room(
        cx,
        Nat::TABLE,
        #[inline(always)]
        || search(cx, key, state, flooded),
        #[inline(always)]
        |index| give_way(cx, index),
    )
}

global_fn!(
    fn search(cx: &Context, key: &FlowKey, state: State, flooded: &Endpoint) -> Room {
        let mut newcomer = Newcomer::new(account::key_of(&{ key.near.address }), lane_of(key, state));
        let room = budget::search::<Nat>(cx, &mut newcomer, uplink::is_external(cx, key.near.address));
        if newcomer.is_in_flood() && flooded.address != Address::UNSPECIFIED {
            note_flood(cx, flooded);
        }
        room
    }
);

global_fn!(
    fn take_ticket(newcomer: &mut Newcomer) -> Taken {
        Context::get().map_or(Taken::End, |cx| budget::take_ticket::<Nat>(&cx, newcomer))
    }
);

global_fn!(
    fn redeem(index: u32, newcomer: &Newcomer) -> bool {
        let Some(ticket) = element(&TICKETS, index) else { return false };
        let key = &FlowKey::from_words(queue::key_words(ticket));
        FLOWS.get(key).is_some_and(|flow| {
            newcomer.may_displace(&account::key_of(&key.near.address), flow.state())
                && twin_of(key, flow).is_none_or(|twin| queue::redeem(&twin.state, queue::marks(ticket).1))
                && flow.state().may_give_way(key.near.protocol)
        })
    }
);

global_fn!(
    fn give_way(cx: &Context, index: u32) -> bool {
        let Some(ticket) = element(&TICKETS, index) else { return false };
        removal::remove_early(cx, &FlowKey::from_words(queue::key_words(ticket)), Ground::GivingWay)
    }
);

global_fn!(
    fn note_flood(cx: &Context, external: &Endpoint) {
        flood::note(cx, &FloodKey::nat(*external));
    }
);
