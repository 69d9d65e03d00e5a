//! Finds a port that a new flow can share with another endpoint's mapping, by its five-tuple (RFC 7857 §3).
//!
//! Only implicit mappings are shared, and a quiet host's only as a last resort. So explicit mappings and quiet hosts
//! stay endpoint-independent.

use gateway_common::account::RECENT_PORTS;
use gateway_common::endpoint::{Endpoint, Port};
use gateway_common::mapping::GONE;
use gateway_common::queue::Stamp;
use gateway_common::session::FlowKey;
use gateway_common::settings::Sharing;
use zerocopy::{FromBytes, IntoBytes};

use super::port_choice::{DRAWS, choices, draw_port, is_usable};
use super::scarcity::{self, Allowance};
use super::session::twin_of;
use super::{account, port_count, uplink};
use crate::base::context::Context;
use crate::base::kernel::{random, repeat};
use crate::base::maps::{FLOWS, MAPPINGS};
use crate::base::table::Table;

/// The subscriber's recent ports are tried after this many draws. Draws spread its flows better, where they find any.
const DRAWS_BEFORE_RECENT: u32 = 16;
/// After this many five-tuples that are taken, a closed session gives its own up.
const CONFLICTS_BEFORE_CLOSED: u16 = 4;
/// The same for an unconfirmed session, unless the ports are so few that all can be tried.
const CONFLICTS_BEFORE_UNCONFIRMED: u16 = 64;

/// What a port offers the flow. A higher number is better.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Offer(u16);

impl Offer {
    pub const NONE: Self = Self(0);
    /// The five-tuple is free, on a port of a much quieter host.
    pub const QUIET_HOSTS: Self = Self(1);
    /// A confirmed session has the five-tuple.
    pub const TAKEN: Self = Self(2);
    /// A session that would have to give way has it.
    pub const UNCONFIRMED: Self = Self(3);
    pub const CLOSED: Self = Self(4);
    pub const FREE: Self = Self(5);
}

words! {
    Offer: |offer| offer.0.into(), |word| Self(word as u16);
}

/// How far a search has come, and the best that it has found.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Search {
    /// The port that is being looked at.
    candidate: Endpoint,
    pub offer: Offer,
    pub port: Port,
    /// The age of the session that would give way.
    age: u16,
    conflicts: u16,
    start: u32,
    /// The host's [load](scarcity::load).
    load: u16,
    /// Not zero if ports of other subscribers may be shared.
    is_open_to_others: u8,
    /// Not zero if the search can try every port.
    is_exhaustive: u8,
}

impl Search {
    #[inline(always)]
    fn goes_on(&self) -> bool {
        let patience = match self.offer {
            Offer::FREE => 0,
            Offer::CLOSED => CONFLICTS_BEFORE_CLOSED,
            Offer::UNCONFIRMED if self.is_exhaustive == 0 => CONFLICTS_BEFORE_UNCONFIRMED,
            _ => u16::MAX,
        };
        self.conflicts < patience
    }
}

/// `external` has the subscriber's address.
#[inline(always)]
pub fn search(cx: &Context, key: &FlowKey, external: &Endpoint, allowance: Allowance, best: &mut Search) {
    begin(cx, key, external, allowance, best);
    repeat(
        DRAWS + RECENT_PORTS as u32,
        #[inline(always)]
        move |round| {
            let terms = if draw(key, round, best) { terms_of_port(key, best) } else { Offer::NONE };
            if terms != Offer::NONE {
                examine(key, terms, best);
            }
            best.goes_on()
        },
    );
}

global_fn!(
    fn begin(cx: &Context, key: &FlowKey, external: &Endpoint, allowance: Allowance, best: &mut Search) {
        let is_open_to_others =
            cx.settings.sharing == Sharing::ACROSS_SUBSCRIBERS && allowance != Allowance::OwnPorts;
        *best = Search {
            candidate: *external,
            start: random() >> 1,
            load: scarcity::load(key.near.address, key.near.protocol.into()).min(u16::MAX.into()) as u16,
            is_open_to_others: is_open_to_others.into(),
            is_exhaustive: (choices(cx, key.near.address, external.address) <= DRAWS).into(),
            ..Search::default()
        };
    }
);

global_fn!(
    /// Draws the next candidate, and says whether the host may use that port.
    fn draw(key: &FlowKey, round: u32, best: &mut Search) -> bool {
        let Some(cx) = &Context::get() else { return false };
        let host = &{ key.near.address };
        best.candidate.port = match round.checked_sub(DRAWS_BEFORE_RECENT) {
            Some(place) if place < RECENT_PORTS as u32 => {
                port_count::recent(host, key.near.protocol, best.start.wrapping_add(place))
            }
            Some(_) => Port::new(draw_port(
                cx,
                *host,
                best.candidate.address,
                best.start,
                round - RECENT_PORTS as u32,
            ) as u16),
            None => Port::new(draw_port(cx, *host, best.candidate.address, best.start, round) as u16),
        };
        best.candidate.port != Port::ANY && is_usable(cx, key, &best.candidate)
    }
);

global_fn!(
    /// What the candidate's mapping offers if the five-tuple is free.
    fn terms_of_port(key: &FlowKey, best: &Search) -> Offer {
        let Some(mapping) = MAPPINGS.get(&{ best.candidate }) else { return Offer::NONE };
        let Some(cx) = &Context::get() else { return Offer::NONE };
        let (owner, host) = (mapping.internal.address, key.near.address);
        if mapping.has(GONE) || mapping.is_claimed(cx.now) {
            Offer::NONE
        } else if owner == host {
            Offer::FREE
        } else if uplink::is_external(cx, owner)
            || (best.is_open_to_others == 0 && account::key_of(&owner) != account::key_of(&host))
        {
            Offer::NONE
        } else if scarcity::lends(scarcity::load(owner, key.near.protocol.into()), best.load.into()) {
            Offer::FREE
        } else {
            Offer::QUIET_HOSTS
        }
    }
);

global_fn!(
    /// Looks at the five-tuple on the candidate, whose mapping has offered `terms`.
    fn examine(key: &FlowKey, terms: Offer, best: &mut Search) {
        let inbound_key = &key.reversed(best.candidate);
        let (mut offer, mut age) = (terms, 0);
        if let Some(inbound) = FLOWS.get(inbound_key) {
            let outbound = twin_of(inbound_key, inbound).filter(|_| terms == Offer::FREE);
            let (Some(outbound), Some(Context { now, .. })) = (outbound, Context::get()) else { return };
            let (state, is_late) =
                (outbound.state(), outbound.expires.get().max(inbound.expires.get()) <= now);
            best.conflicts = best.conflicts.wrapping_add(1);
            age = Stamp::in_word(inbound.state.get()).map_or(u16::MAX, |stamp| stamp.age(now) as u16);
            offer = match state.may_give_way(key.near.protocol) {
                _ if is_late => Offer::FREE,
                true if state.is_closed() => Offer::CLOSED,
                true => Offer::UNCONFIRMED,
                false => Offer::TAKEN,
            };
        }
        if offer > best.offer || (offer == best.offer && age > best.age) {
            (best.offer, best.port, best.age) = (offer, best.candidate.port, age);
        }
    }
);
