//! Makes room for a new session of the firewall, by the rules of [`budget`].

use gateway_common::account::SessionTable;
use gateway_common::counters::DropReason;
use gateway_common::firewall6::Tuple;
use gateway_common::flood::FloodKey;
use gateway_common::queue::Stamp;
use gateway_common::session::State;

use super::removal;
use super::session::{SESSIONS, TICKETS, lane_of};
use crate::base::context::Context;
use crate::base::kernel::element;
use crate::base::table::Table;
use crate::state::budget::{self, Newcomer, Room, Sessions, Taken};
use crate::state::removal::Ground;
use crate::state::{flood, queue};

struct Firewall;

impl Sessions for Firewall {
    const TABLE: SessionTable = SessionTable::Firewall6;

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

/// `scope` is that of the pinhole which admits a visitor, or zero.
#[inline(always)]
pub fn make(cx: &Context, tuple: &Tuple, state: State, scope: u32) -> Result<(), DropReason> {
    budget::make_room(
        cx,
        Firewall::TABLE,
        #[inline(always)]
        || search(cx, tuple, state, scope),
        #[inline(always)]
        |index| give_way(cx, index),
    )
}

global_fn!(
    fn search(cx: &Context, tuple: &Tuple, state: State, scope: u32) -> Room {
        let mut newcomer = Newcomer::new(tuple.subscriber(), lane_of(tuple, state));
        let room = budget::search::<Firewall>(cx, &mut newcomer, false);
        if newcomer.is_in_flood() {
            note_flood(cx, tuple, scope);
        }
        room
    }
);

global_fn!(
    fn take_ticket(newcomer: &mut Newcomer) -> Taken {
        Context::get().map_or(Taken::End, |cx| budget::take_ticket::<Firewall>(&cx, newcomer))
    }
);

global_fn!(
    fn redeem(index: u32, newcomer: &Newcomer) -> bool {
        let Some(ticket) = element(&TICKETS, index) else { return false };
        let tuple = &Tuple::from_words(queue::key_words(ticket));
        SESSIONS.get(tuple).is_some_and(|session| {
            newcomer.may_displace(&tuple.subscriber(), session.state())
                && queue::redeem(&session.offloaded, queue::marks(ticket).1)
                && Context::get().is_some_and(|cx| session.may_give_way(tuple.protocol, cx.now))
        })
    }
);

global_fn!(
    fn give_way(cx: &Context, index: u32) -> bool {
        let Some(ticket) = element(&TICKETS, index) else { return false };
        removal::remove_on(cx, &Tuple::from_words(queue::key_words(ticket)), Ground::GivingWay)
    }
);

global_fn!(
    /// A scan through a pinhole of every port is one flood, and not one for each port.
    fn note_flood(cx: &Context, tuple: &Tuple, scope: u32) {
        let Tuple { protocol, host_port, .. } = tuple.pinhole(scope);
        flood::note(cx, &FloodKey::firewall6(protocol, tuple.host, host_port));
    }
);
