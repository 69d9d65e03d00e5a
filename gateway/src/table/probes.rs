//! Asking the next NAT whether a public port is free, by mapping it for a minute (RFC 6970 §5.7).
//!
//! A probe claims a port here too, so that what upstream lets in reaches nothing. It is never listed, and
//! is on disk only to be withdrawn after a restart.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::pending::{Key, Stage};
use super::policy::AllowedPorts;
use super::{Done, Mapping, MappingId, Owner, Refusal, Release, Step, Ticket, UpstreamHalf, Wish, Write};
use crate::net::{Host, Internal, Port, Protocol};

const LIFETIME: Duration = Duration::from_secs(60);
/// Probes begun in one [`LIFETIME`]. Each counts against the gateway's quota at the carrier.
const MAX_PER_HOST: usize = 4;
const MAX_IN_ALL: usize = 16;
/// A claim on the port that the control point named could disturb the host's own flows from it.
const DISCARD: Port = Port(9);
const OTHER_PORTS_TRIED: usize = 8;
const NOTHING_OPEN: Done = Done::Closed { lingers: Duration::ZERO };

#[derive(Default)]
pub struct Probes {
    /// Those that upstream has granted.
    held: BTreeMap<MappingId, Mapping>,
    begun: VecDeque<(Instant, Host)>,
}

impl Probes {
    pub fn held(&self) -> impl Iterator<Item = &Mapping> {
        self.held.values()
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.held.values().filter_map(|probe| probe.expires).min()
    }

    pub fn has_external(&self, protocol: Protocol, external: SocketAddr) -> bool {
        self.held.values().any(|probe| (probe.protocol, probe.external) == (protocol, external))
    }

    fn on_public_port(&self, protocol: Protocol, port: Port) -> Option<&Mapping> {
        self.held.values().find(|probe| (probe.protocol, probe.public().port()) == (protocol, port.0))
    }

    fn spend(&mut self, host: Host, now: Instant) -> Result<(), Refusal> {
        self.begun.retain(|&(at, _)| now < at + LIFETIME);
        let own = self.begun.iter().filter(|&&(_, other)| other == host).count();
        if own >= MAX_PER_HOST || self.begun.len() >= MAX_IN_ALL {
            return Err(Refusal::Busy);
        }
        self.begun.push_back((now, host));
        Ok(())
    }
}

impl Step<'_> {
    pub(super) fn probe(
        &mut self,
        ticket: Ticket,
        protocol: Protocol,
        host: Host,
        port: Port,
    ) -> Result<(), Refusal> {
        let table = &mut *self.table;
        let is_ours = table.by_public_port(protocol, port).is_some()
            || table.pending.holder(Key::Public(protocol, port)).is_some()
            || table.probes.on_public_port(protocol, port).is_some();
        if is_ours || !table.can_probe(host, port) {
            self.answer(ticket, Ok(NOTHING_OPEN));
            return Ok(());
        }
        let address = table.external_address.ok_or(Refusal::NoExternalAddress)?;
        table.probes.spend(host, self.now)?;
        let wish = Wish { address: None, port: Some(port), exact: true };
        let mut probe = Mapping {
            id: MappingId(table.next_id),
            protocol,
            internal: Internal { host, port: DISCARD },
            external: SocketAddr::new(address, port.0),
            ports: NonZeroU16::MIN,
            remote: None,
            owner: Owner::Upnp,
            description: String::new(),
            wording: None,
            filters: Vec::new(),
            enabled: false,
            expires: Some(self.now + LIFETIME),
            upstream: Some(UpstreamHalf::new(Owner::Upnp, wish)),
        };
        self.claim_for_probe(&mut probe)?;
        self.table.next_id += 1;
        self.table.quotas.take(&probe);
        let id = probe.id;
        self.table.journal.commit(id, Write::dead(&probe));
        self.table.pending.begin(Stage::StoringIntent, Some(ticket), probe, None);
        self.table.pending.mark_probe(id);
        Ok(())
    }

    fn claim_for_probe(&mut self, probe: &mut Mapping) -> Result<(), Refusal> {
        for _ in 0..=OTHER_PORTS_TRIED {
            match self.claim(probe) {
                Err(Refusal::PortTakenByOther) => {
                    probe.external.set_port(self.table.rng.random_range(1024..=u16::MAX))
                }
                claimed => return claimed,
            }
        }
        Err(Refusal::NoFreePort)
    }

    pub(super) fn probe_granted(&mut self, id: MappingId, half: UpstreamHalf) {
        let Some(operation) = self.table.pending.end(id) else { return };
        // A probe must not cost its host the mapping that it came before.
        self.table.quotas.give_back(&operation.mapping);
        self.table.probes.held.insert(id, Mapping { upstream: Some(half), ..operation.mapping });
        if let Some(ticket) = operation.ticket {
            self.answer(ticket, Ok(NOTHING_OPEN));
        }
        self.resume(operation.waiting);
    }

    /// Gives a new mapping the place of the probe that has the port it wishes for. Upstream sees a renewal,
    /// whereas it would hold a released port back (RFC 6887 §15).
    pub(super) fn adopt_probe(&mut self, mapping: &mut Mapping, wish: Wish, allowed: &AllowedPorts) -> bool {
        let probe = wish.port.and_then(|port| self.table.probes.on_public_port(mapping.protocol, port));
        let probe =
            probe.filter(|probe| wish.admits(probe.public()) && allowed.contains(probe.external.port()));
        // A PCP client that can take any port is better off with that of its flows, and its own nonce.
        let probe =
            probe.filter(|_| mapping.remote.is_none() && (wish.exact || mapping.owner == Owner::Upnp));
        let Some(probe) = probe.map(|probe| probe.id).and_then(|id| self.table.probes.held.remove(&id))
        else {
            return false;
        };
        self.release(&probe, Release::Cut, false);
        let upstream = probe.upstream.map(|half| UpstreamHalf { wish, ..half });
        let heir = Mapping { id: probe.id, external: probe.external, upstream, ..mapping.clone() };
        let adopted = self.claim(&heir).is_ok();
        if adopted {
            *mapping = heir;
        } else {
            self.withdraw(probe, None);
        }
        adopted
    }

    /// Ends the probes that have run out, or that no mapping could adopt any more.
    pub(super) fn expire_probes(&mut self) {
        let table = &*self.table;
        let is_over = |probe: &&Mapping| {
            probe.expires <= Some(self.now)
                || !table.relaying
                || table.external_address != Some(probe.external.ip())
        };
        for id in table.probes.held.values().filter(is_over).map(|probe| probe.id).collect::<Vec<_>>() {
            self.end_probe(id);
        }
    }

    pub(super) fn end_probe(&mut self, id: MappingId) {
        if let Some(probe) = self.table.probes.held.remove(&id) {
            self.release(&probe, Release::Cut, false);
            self.withdraw(probe, None);
        }
    }
}

impl super::Table {
    /// Without a NAT here, a probe would open a port of the host that nobody has asked for.
    pub fn can_probe(&self, host: Host, port: Port) -> bool {
        self.relaying && self.has_nat() && port != Port::ALL && self.policy.offers(host, port)
    }
}
