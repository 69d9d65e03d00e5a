//! Static mappings: the configuration's `[[forward]]` tables. Rules and quotas do not bind them.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use super::{Mapping, MappingId, Owner, Refusal, Release, Step, Table, UpstreamHalf, Wish, Write};
use crate::config::{Forward, Transport};
use crate::net::{Internal, Port, Protocol};

/// A flow or a local socket that has the port lets go of it in its own time.
const RETRY: Duration = Duration::from_secs(10);
/// How long a refusal from upstream stands when it names no lifetime (RFC 6887 §7.4).
const UPSTREAM_RETRY: Duration = Duration::from_secs(30);

type Wanted = (Protocol, Port, Internal);

#[derive(Default)]
pub struct Forwards {
    wanted: BTreeSet<Wanted>,
    /// Those whose failure has been logged.
    failing: BTreeSet<Wanted>,
    /// Those that upstream refused, with when to ask again.
    refused: Vec<(Instant, MappingId)>,
    pub next_attempt: Option<Instant>,
}

impl Forwards {
    pub fn includes(&self, mapping: &Mapping) -> bool {
        self.wanted.contains(&(mapping.protocol, forwarded_port(mapping), mapping.internal))
    }

    pub fn are_due(&self, now: Instant) -> bool {
        self.next_attempt.is_some_and(|at| at <= now)
    }

    pub fn retry(&mut self, now: Instant) {
        self.attempt_by(now + RETRY);
    }

    /// A forward that takes the place of a relayed mapping has had to wait for that to be withdrawn.
    pub fn port_freed(&mut self, port: u16, now: Instant) {
        if self.failing.iter().any(|&(_, wanted, _)| wanted == Port(port)) {
            self.attempt_by(now);
        }
    }

    pub fn attempt_by(&mut self, at: Instant) {
        self.next_attempt = Some(self.next_attempt.map_or(at, |planned| planned.min(at)));
    }
}

/// The `external_port` of a static mapping, which without a NAT here exists upstream alone.
fn forwarded_port(mapping: &Mapping) -> Port {
    let wished = mapping.upstream.filter(|_| !mapping.is_translated()).and_then(|half| half.wish.port);
    wished.unwrap_or(Port(mapping.external.port()))
}

impl Table {
    /// Comes before [`Self::restore`], which closes the stored forwards that are not among these.
    pub fn set_forwards(&mut self, forwards: &[Forward], now: Instant) {
        let wanted = forwards.iter().map(|forward| {
            let protocol = if forward.protocol == Transport::Tcp { Protocol::TCP } else { Protocol::UDP };
            (protocol, Port(forward.external_port), SocketAddr::V4(forward.internal).into())
        });
        self.forwards.wanted = wanted.collect();
        self.forwards.failing.clear();
        self.forwards.attempt_by(now);
    }
}

impl Step<'_> {
    pub(super) fn open_forwards(&mut self) {
        self.table.forwards.next_attempt = None;
        for wanted @ (protocol, port, internal) in self.table.forwards.wanted.clone() {
            let Err(refusal) = self.open_forward(wanted) else {
                self.table.forwards.failing.remove(&wanted);
                continue;
            };
            self.table.forwards.retry(self.now);
            if self.table.forwards.failing.insert(wanted) {
                tracing::warn!(
                    "cannot forward {protocol} port {port} to {internal} yet: {}",
                    refusal.reason()
                );
            }
        }
        for (at, id) in std::mem::take(&mut self.table.forwards.refused) {
            if at > self.now {
                self.ask_again(at, id);
            } else if let Some(mapping) = self.table.get(id).cloned() {
                self.table.keep_upstream(&mapping, false);
            }
        }
    }

    fn open_forward(&mut self, (protocol, port, internal): Wanted) -> Result<(), Refusal> {
        let is_open = |mapping: &Mapping| mapping.is_configured() && forwarded_port(mapping) == port;
        if self.table.index.of_internal(protocol, internal).any(is_open) {
            return Ok(());
        } else if !self.table.policy.is_mappable(internal.host) {
            return Err(Refusal::Policy);
        }
        let address = self.address_for(internal.host, self.table.external_address)?;
        // The file outranks whoever had the port before the forward was configured.
        let rival = self.table.index.on_public_port(protocol, port).find(|rival| {
            !rival.is_configured() && (self.table.policy.pool.is_none() || rival.external.ip() == address)
        });
        if let Some(id) = rival.map(|rival| rival.id).filter(|&id| self.table.pending.stage(id).is_none()) {
            self.give_up(id, Refusal::PortTakenByOther, Release::Cut);
        }
        self.end_hold((protocol, SocketAddr::new(address, port.0)));
        let mut mapping = Mapping {
            id: MappingId(self.table.next_id),
            protocol,
            internal,
            external: SocketAddr::new(address, port.0),
            ports: NonZeroU16::MIN,
            remote: None,
            owner: Owner::Static,
            description: String::new(),
            filters: Vec::new(),
            wording: None,
            enabled: true,
            expires: None,
            upstream: None,
        };
        if !self.table.has_nat() {
            self.table.leave_untranslated(&mut mapping)?;
            let wish = Wish { address: None, port: Some(port), exact: true };
            mapping.upstream = Some(UpstreamHalf::new(Owner::Static, wish));
            self.table.keep_upstream(&mapping, false);
        }
        self.claim(&mapping)?;
        self.table.next_id += 1;
        let id = mapping.id;
        self.table.journal.note(Write::live(&mapping));
        self.table.index.insert(mapping);
        self.align_upstream(id);
        Ok(())
    }

    /// A forward stays open here whatever upstream says, and is asked for again.
    pub(super) fn forward_refused(&mut self, id: MappingId, refusal: Refusal) {
        let Some(mut mapping) = self.table.get(id).cloned() else { return };
        let (protocol, port) = (mapping.protocol, forwarded_port(&mapping));
        tracing::warn!("the forward of {protocol} port {port} is not public: {}", refusal.reason());
        if mapping.upstream.as_mut().and_then(|half| half.public.take()).is_some() {
            self.moved(mapping);
        }
        let stands = if let Refusal::Upstream { lifetime, .. } = refusal { lifetime } else { Duration::ZERO };
        self.table.forwards.refused.retain(|&(_, other)| other != id);
        self.ask_again(self.now + stands.max(UPSTREAM_RETRY), id);
    }

    fn ask_again(&mut self, at: Instant, id: MappingId) {
        self.table.forwards.refused.push((at, id));
        self.table.forwards.attempt_by(at);
    }
}
