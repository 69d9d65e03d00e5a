//! The configuration's `[[forward]]` tables, and when to try again those that are not in force.

use std::collections::BTreeSet;
use std::mem;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::config;
use crate::net::{Internal, Port, Protocol};
use crate::table::model::{Mapping, MappingId, Target};

/// A flow or a local socket that has the port lets go of it in its own time.
const RETRY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Forward {
    pub protocol: Protocol,
    pub port: Port,
    pub internal: Internal,
}

#[derive(Default)]
pub struct Forwards {
    wanted: BTreeSet<Forward>,
    /// The forwards whose failure has been logged.
    failing: BTreeSet<Forward>,
    /// The static mappings that upstream refused, with when to ask again.
    refused: Vec<(Instant, MappingId)>,
    next_attempt: Option<Instant>,
}

impl Forwards {
    pub fn configure(&mut self, forwards: &[config::Forward], now: Instant) {
        let wanted = forwards.iter().map(|forward| Forward {
            protocol: if forward.protocol == config::ForwardProtocol::Tcp {
                Protocol::TCP
            } else {
                Protocol::UDP
            },
            port: Port(forward.external_port),
            internal: SocketAddr::V4(forward.internal).into(),
        });
        self.wanted = wanted.collect();
        self.failing.clear();
        self.attempt_by(now);
    }

    pub fn includes(&self, mapping: &Mapping) -> bool {
        let Mapping { protocol, internal, .. } = *mapping;
        self.wanted.contains(&Forward { protocol, port: forwarded_port(mapping), internal })
    }

    pub fn next_attempt(&self) -> Option<Instant> {
        self.next_attempt
    }

    /// Every forward, if it is time to try them.
    pub fn begin_attempt(&mut self, now: Instant) -> Option<Vec<Forward>> {
        self.next_attempt.take_if(|at| *at <= now).map(|_| self.wanted.iter().copied().collect())
    }

    pub fn opened(&mut self, forward: Forward) {
        self.failing.remove(&forward);
    }

    /// Plans another attempt, and returns whether the failure is news.
    pub fn failed(&mut self, forward: Forward, now: Instant) -> bool {
        self.retry(now);
        self.failing.insert(forward)
    }

    pub fn retry(&mut self, now: Instant) {
        self.attempt_by(now + RETRY);
    }

    /// A forward that takes the place of a relayed mapping has had to wait for that to be withdrawn.
    pub fn port_freed(&mut self, port: Port, now: Instant) {
        if self.failing.iter().any(|forward| forward.port == port) {
            self.attempt_by(now);
        }
    }

    pub fn attempt_by(&mut self, at: Instant) {
        self.next_attempt = Some(self.next_attempt.map_or(at, |planned| planned.min(at)));
    }

    /// Plans to ask upstream again for a mapping that it refused.
    pub fn ask_again(&mut self, id: MappingId, at: Instant) {
        self.refused.retain(|&(_, other)| other != id);
        self.refused.push((at, id));
        self.attempt_by(at);
    }

    /// The refused mappings whose time has come.
    pub fn take_due(&mut self, now: Instant) -> Vec<MappingId> {
        let (due, later): (Vec<_>, _) =
            mem::take(&mut self.refused).into_iter().partition(|&(at, _)| at <= now);
        self.refused = later;
        if let Some(next) = self.refused.iter().map(|&(at, _)| at).min() {
            self.attempt_by(next);
        }
        due.into_iter().map(|(_, id)| id).collect()
    }
}

/// The `external_port` of a static mapping, which without a NAT here exists upstream alone.
pub fn forwarded_port(mapping: &Mapping) -> Port {
    let upstream_only = mapping.upstream.filter(|_| mapping.target == Target::Untranslated);
    upstream_only.and_then(|half| half.suggestion.port).unwrap_or(Port(mapping.external().port()))
}
