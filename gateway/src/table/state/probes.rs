//! Probes, which ask the next NAT whether a public port is free by mapping it for a minute (RFC 6970 §5.7).
//!
//! A probe claims a port here too, so that what upstream lets in reaches nothing. It is never listed, and
//! is on disk only to be withdrawn after a restart.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::net::{Host, Port, Protocol};
use crate::table::model::{Mapping, MappingId, Refusal, Target};

pub const PROBE_LIFETIME: Duration = Duration::from_secs(60);
/// Probes begun in one [`PROBE_LIFETIME`]. Each counts against the gateway's quota at the carrier.
const MAX_PER_HOST: usize = 4;
const MAX_IN_ALL: usize = 16;

#[derive(Default)]
pub struct Probes {
    /// The probes that upstream has granted.
    held: BTreeMap<MappingId, Mapping>,
    begun: VecDeque<(Instant, Host)>,
}

impl Probes {
    pub fn held(&self) -> impl Iterator<Item = &Mapping> {
        self.held.values()
    }

    pub fn hold(&mut self, probe: Mapping) {
        self.held.insert(probe.id, probe);
    }

    pub fn take(&mut self, id: MappingId) -> Option<Mapping> {
        self.held.remove(&id)
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.held.values().filter_map(|probe| probe.expires).min()
    }

    pub fn has_target(&self, protocol: Protocol, target: Target) -> bool {
        self.held.values().any(|probe| (probe.protocol, probe.target) == (protocol, target))
    }

    pub fn on_public_port(&self, protocol: Protocol, port: Port) -> Option<&Mapping> {
        self.held.values().find(|probe| (probe.protocol, probe.public().port()) == (protocol, port.0))
    }

    /// Counts a probe that is about to begin, unless there have been too many.
    pub fn spend(&mut self, host: Host, now: Instant) -> Result<(), Refusal> {
        self.begun.retain(|&(at, _)| now < at + PROBE_LIFETIME);
        let own = self.begun.iter().filter(|&&(_, other)| other == host).count();
        if own >= MAX_PER_HOST || self.begun.len() >= MAX_IN_ALL {
            return Err(Refusal::Busy);
        }
        self.begun.push_back((now, host));
        Ok(())
    }
}
