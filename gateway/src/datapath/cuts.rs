//! Gives the room of sessions that are cut back to their subscribers.
//!
//! Cutting a mapping or a pinhole stops its sessions in one step, by changing its id. But nothing leads from there
//! to the sessions, so it takes a pass over the table to find them. One pass serves all cuts since the last.

use std::collections::HashSet;
use std::io;
use std::time::{Duration, Instant};

use gateway_common::control::{Command, CutSession, CutSession6, Ending, Release, Status};
use gateway_common::endpoint::Endpoint;
use gateway_common::mapping::Mapping;
use gateway_common::session::{Flow, FlowKey, State};

use super::Datapath;
use super::listing::{Session, SessionKey};
use super::sys::Scan;

/// Passes may take this much time in a row. After that they take a tenth of the daemon's time at most, so that a client
/// which adds and deletes mappings in a loop cannot hold up the others.
const BURST: Duration = Duration::from_secs(1);
const SHARE: u32 = 10;
/// A packet can change a session between the program's look at it and the cut.
const ATTEMPTS: u32 = 3;

#[derive(Default)]
pub struct Cuts {
    /// The ids of those whose sessions have yet to be found.
    mappings: HashSet<u32>,
    pinholes: HashSet<u32>,
    /// When the passes so far have had their rest.
    rested_at: Option<Instant>,
}

impl Cuts {
    /// `id` is the kernel's answer to a command, where zero stands for no sessions.
    pub fn note_mapping(&mut self, id: u32) {
        self.mappings.extend((id != 0).then_some(id));
    }

    pub fn note_pinhole(&mut self, id: u32) {
        self.pinholes.insert(id);
    }
}

impl Datapath {
    /// Finds the sessions of what has been cut, unless passes have taken too much time of late.
    pub fn finish_cuts(&mut self) {
        let Cuts { mappings, pinholes, rested_at } = &self.cuts;
        if mappings.is_empty() && pinholes.is_empty() {
            return;
        }
        let start = Instant::now();
        let rested_at = rested_at.map_or(start, |time| time.max(start));
        if rested_at - start > BURST * SHARE {
            return;
        }
        let cuts = std::mem::take(&mut self.cuts);
        if let Err(error) = self.cut_sessions_of(&cuts) {
            tracing::warn!("sessions that were cut keep their room until they expire: {error}");
        }
        self.cuts.rested_at = Some(rested_at + start.elapsed() * SHARE);
    }

    fn cut_sessions_of(&self, Cuts { mappings, pinholes, .. }: &Cuts) -> io::Result<()> {
        if !mappings.is_empty() {
            self.cut_sessions(|_, flow| mappings.contains(&flow.mapping))?;
        }
        if pinholes.is_empty() {
            return Ok(());
        }
        self.maps.firewall6.sessions.try_for_each(|tuple, session| {
            if pinholes.contains(&session.pinhole) { self.insist(|| CutSession6 { tuple }) } else { Ok(()) }
        })
    }

    /// Cuts the NAT's sessions that `is_cut` picks by their outbound flows.
    pub(super) fn cut_sessions(&self, is_cut: impl Fn(&FlowKey, &Flow) -> bool) -> io::Result<()> {
        self.maps.flows.try_for_each(|outbound, flow| {
            let is_due = outbound.is_outbound() && !flow.state().has(State::CUT) && is_cut(&outbound, &flow);
            if is_due { self.insist(|| CutSession { outbound }) } else { Ok(()) }
        })
    }

    /// Stops a session that a listing has found.
    pub fn cut_session(&self, session: &Session) -> io::Result<()> {
        match session.key {
            Some(SessionKey::Nat(outbound)) => self.insist(|| CutSession { outbound }),
            Some(SessionKey::Firewall6(tuple)) => self.insist(|| CutSession6 { tuple }),
            None => Ok(()),
        }
    }

    /// Cuts the mappings that `is_cut` picks by their external endpoints, and holds no port down.
    pub(super) fn cut_mappings(
        &mut self,
        is_cut: impl Fn(&Self, Endpoint, &Mapping) -> bool,
    ) -> io::Result<()> {
        let mut picked = Vec::new();
        self.maps.mappings.for_each(|external, mapping| {
            picked.extend(is_cut(self, external, &mapping).then_some((mapping.internal, external)));
        })?;
        for (internal, external) in picked {
            self.release_mapping(Release { external, internal, hold_down: 0, ending: Ending::CUT })?;
        }
        Ok(())
    }

    pub(super) fn insist<C: Command>(&self, command: impl Fn() -> C) -> io::Result<()> {
        for _ in 0..ATTEMPTS {
            if !matches!(self.run(command())?, Err(Status::NotFound)) {
                break;
            }
        }
        Ok(())
    }
}
