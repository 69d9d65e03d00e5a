//! Each mapping's *mirrors*: the same ports, held for the same host on the other uplinks.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::net::UplinkId;
use crate::table::model::{Mapping, MappingId, Refusal, Release};

/// A service or another mapping that has the port lets go of it in its own time, and so does the next NAT.
const RETRY: Duration = Duration::from_secs(30);

type Name = (MappingId, UplinkId);

#[derive(Default)]
pub struct Mirrors {
    /// Each is its mapping, with the target and the upstream half of that uplink.
    held: BTreeMap<Name, Mapping>,
    /// Why a mirror could not be claimed, or the next NAT has not granted it.
    troubles: BTreeMap<Name, Refusal>,
    /// The mappings whose mirrors may be out of date, each with what becomes of the flows of those that must go.
    due: BTreeMap<MappingId, Release>,
    next_attempt: Option<Instant>,
}

impl Mirrors {
    pub fn get(&self, id: MappingId, uplink: UplinkId) -> Option<&Mapping> {
        self.held.get(&(id, uplink))
    }

    pub fn of(&self, id: MappingId) -> impl Iterator<Item = &Mapping> {
        self.held.range((id, UplinkId::FIRST)..).take_while(move |((of, _), _)| *of == id).map(|(_, it)| it)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Mapping> {
        self.held.values()
    }

    pub fn insert(&mut self, mirror: Mapping) {
        self.held.insert((mirror.id, mirror.uplink()), mirror);
    }

    pub fn remove(&mut self, id: MappingId, uplink: UplinkId) -> Option<Mapping> {
        self.held.remove(&(id, uplink))
    }

    pub fn troubles(&self) -> impl Iterator<Item = (MappingId, UplinkId, Refusal)> {
        self.troubles.iter().map(|(&(id, uplink), &refusal)| (id, uplink, refusal))
    }

    /// Plans another attempt.
    pub fn failed(&mut self, id: MappingId, uplink: UplinkId, refusal: Refusal, now: Instant) {
        self.troubles.insert((id, uplink), refusal);
        self.next_attempt.get_or_insert(now + RETRY);
    }

    pub fn take_trouble(&mut self, id: MappingId, uplink: UplinkId) -> Option<Refusal> {
        self.troubles.remove(&(id, uplink))
    }

    /// Notes that the mapping has come, changed or gone.
    pub fn touch(&mut self, id: MappingId, how: Release) {
        self.due.insert(id, how);
    }

    pub fn next_attempt(&self) -> Option<Instant> {
        self.next_attempt
    }

    /// The oldest goes first, so that a mirror has left its port before a later mapping's asks for it.
    pub fn pop_due(&mut self, now: Instant) -> Option<(MappingId, Release)> {
        if self.next_attempt.take_if(|at| *at <= now).is_some() {
            for &(id, _) in self.troubles.keys() {
                self.due.entry(id).or_insert(Release::Cut);
            }
        }
        self.due.pop_first()
    }
}
