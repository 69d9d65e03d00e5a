//! Brings the entries that a data path takes over into its counts and its queues.
//!
//! Those of layout 1 are in no count. A change of `wan.ports` moves mappings in or out of one, and new queues begin
//! with no tickets.

use std::cmp::Reverse;
use std::io;

use gateway_common::Tick;
use gateway_common::account::{AccountKey, SessionTable, Totals};
use gateway_common::control::{AdoptMapping, AdoptSession, AdoptSession6, Command};
use gateway_common::endpoint::Endpoint;
use gateway_common::mapping::{COUNTED, GONE, IN_RANGE, Mapping};
use gateway_common::queue::Stamp;
use gateway_common::session::State;
use gateway_common::settings::Features;

use super::Datapath;
use super::sys::Scan;

/// Which sessions to adopt.
#[derive(Clone, Copy)]
pub enum Sessions {
    /// Those that are in no count. Programs of layout 1 must be gone, since they would give no count back.
    Uncounted,
    /// Those that are counted and may give way, if they got their last ticket at this time or later.
    Queued { since: Tick },
}

impl Sessions {
    /// How long a session has waited in its queue, if it is one of these. `word` finds the one with its stamp.
    fn pick(self, state: State, protocol: u8, now: Tick, word: impl FnOnce() -> Option<u32>) -> Option<Tick> {
        let age = || word().and_then(Stamp::in_word).map_or(0, |stamp| stamp.age(now));
        match self {
            Self::Uncounted => is_uncounted(state).then_some(0),
            Self::Queued { since } if state.has(State::COUNTED) && state.may_give_way(protocol) => {
                Some(age()).filter(|&age| age <= now.saturating_sub(since))
            }
            Self::Queued { .. } => None,
        }
    }
}

pub fn is_uncounted(state: State) -> bool {
    state.0 & (State::COUNTED | State::CUT | State::GONE) == 0
}

impl Datapath {
    /// The oldest go first, so that the queues keep their order.
    pub(super) fn adopt_sessions(&self, which: Sessions) -> io::Result<()> {
        let (now, mut nat, mut firewall) = (self.now()?, Vec::new(), Vec::new());
        self.maps.flows.for_each(|outbound, flow| {
            if outbound.is_outbound() {
                let word = || self.twin_of(&outbound, &flow).map(|inbound| inbound.state.get());
                let age = which.pick(flow.state(), outbound.near.protocol, now, word);
                nat.extend(age.map(|age| (age, AdoptSession { outbound })));
            }
        })?;
        self.maps.firewall6.sessions.for_each(|tuple, session| {
            let age = which.pick(session.state(), tuple.protocol, now, || Some(session.offloaded.get()));
            firewall.extend(age.map(|age| (age, AdoptSession6 { tuple })));
        })?;
        self.run_oldest_first(nat)?;
        self.run_oldest_first(firewall)
    }

    /// A command that loses a race with a packet is left to the sweep.
    fn run_oldest_first<C: Command>(&self, mut commands: Vec<(Tick, C)>) -> io::Result<()> {
        commands.sort_by_key(|&(age, _)| Reverse(age));
        commands.into_iter().try_for_each(|(_, command)| self.run(command).map(drop))
    }

    pub(super) fn adopt_mappings(&self) -> io::Result<()> {
        self.maps.mappings.try_for_each(|external, mapping| self.adopt_mapping(external, &mapping))
    }

    /// Does nothing for a mapping that is in the right counts.
    pub(super) fn adopt_mapping(&self, external: Endpoint, mapping: &Mapping) -> io::Result<()> {
        let is_in_range = self.uplink_with(external.address).ports.contains(external.port.number());
        if !mapping.has(GONE) && (!mapping.has(COUNTED) || mapping.has(IN_RANGE) != is_in_range) {
            self.run(AdoptMapping { external }).map(drop)?;
        }
        Ok(())
    }

    /// A firewall that is turned off loses its tables whole, and so gives no count back by itself.
    pub(super) fn clear_counts_of_firewall(&self) -> io::Result<()> {
        if self.features.any(Features::FIREWALL6) {
            return Ok(());
        }
        self.maps.totals.set(&(SessionTable::Firewall6 as u32), Totals::default())?;
        self.maps.accounts.try_for_each(|key, _| {
            if key == AccountKey::subscriber6(key.name) { self.maps.accounts.remove(&key) } else { Ok(()) }
        })
    }
}
