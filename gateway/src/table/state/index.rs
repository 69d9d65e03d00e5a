//! The acknowledged mappings, with every lookup in O(log n).

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Instant;

use super::history::History;
use crate::net::{Host, Internal, Port, Protocol};
use crate::table::model::{Extent, Kind, Mapping, MappingId};

const FIRST: MappingId = MappingId(0);
const LAST: MappingId = MappingId(u64::MAX);

#[derive(Default)]
pub struct Index {
    by_id: BTreeMap<MappingId, Box<Mapping>>,
    by_internal: BTreeSet<(Host, Protocol, Port, MappingId)>,
    by_public_port: BTreeSet<(Protocol, Port, MappingId)>,
    by_peer: BTreeMap<(Internal, Protocol, SocketAddr), MappingId>,
    /// The pinholes that UPnP has made.
    by_unique_id: BTreeSet<(u16, MappingId)>,
    /// The other sets have only the first port of a range.
    ranges: BTreeSet<MappingId>,
    by_expiry: BTreeSet<(Instant, MappingId)>,
    generation: u64,
    history: History,
    /// The generation in which each host's inbound mappings last came, went or changed ports.
    layouts: BTreeMap<Host, u64>,
}

impl Index {
    /// Adds the mapping, in place of any with its id.
    pub fn insert(&mut self, mapping: Mapping) {
        let id = mapping.id;
        let host = mapping.internal.host;
        let place = |it: &Mapping| (it.internal, it.public().port(), it.ports());
        let layout = self.layout_of(host);
        let renewed = self.remove(id).is_some_and(|old| place(&old) == place(&mapping));
        let protocol = mapping.protocol;
        if let Some(remote) = mapping.remote() {
            self.by_peer.insert((mapping.internal, protocol, remote), id);
        } else {
            self.by_internal.extend(mapping.pairs().map(|(at, _)| (at.host, protocol, at.port, id)));
            if mapping.kind() == Kind::Nat {
                self.by_public_port.extend(mapping.public_ports().map(|port| (protocol, port, id)));
            }
            self.layouts.insert(host, layout.filter(|_| renewed).unwrap_or(self.generation + 1));
        }
        self.by_expiry.extend(mapping.next_expiry().map(|at| (at, id)));
        self.ranges.extend(matches!(mapping.extent, Extent::Range(_)).then_some(id));
        if mapping.owner.is_upnp() && mapping.kind() == Kind::Pinhole {
            self.by_unique_id.insert((id.unique_id(), id));
        }
        self.history.note(true, &mapping);
        self.by_id.insert(id, Box::new(mapping));
        self.generation += 1;
    }

    pub fn remove(&mut self, id: MappingId) -> Option<Mapping> {
        let mapping = *self.by_id.remove(&id)?;
        self.history.note(false, &mapping);
        self.ranges.remove(&id);
        self.by_unique_id.remove(&(id.unique_id(), id));
        if let Some(remote) = mapping.remote() {
            self.by_peer.remove(&(mapping.internal, mapping.protocol, remote));
        }
        for (internal, _) in mapping.pairs() {
            self.by_internal.remove(&(internal.host, mapping.protocol, internal.port, id));
        }
        for port in mapping.public_ports() {
            self.by_public_port.remove(&(mapping.protocol, port, id));
        }
        if let Some(at) = mapping.next_expiry() {
            self.by_expiry.remove(&(at, id));
        }
        self.generation += 1;
        let host = mapping.internal.host;
        if self.of_host(host).next().is_none() {
            self.layouts.remove(&host);
        } else if mapping.remote().is_none() {
            self.layouts.insert(host, self.generation);
        }
        Some(mapping)
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn history_mut(&mut self) -> &mut History {
        &mut self.history
    }

    pub fn layout_of(&self, host: Host) -> Option<u64> {
        self.layouts.get(&host).copied()
    }

    pub fn get(&self, id: MappingId) -> Option<&Mapping> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Mapping> {
        self.by_id.values().map(Box::as_ref)
    }

    pub fn of_host(&self, host: Host) -> impl Iterator<Item = &Mapping> {
        self.by_internal
            .range((host, Protocol(0), Port(0), FIRST)..=(host, Protocol(u8::MAX), Port(u16::MAX), LAST))
            .filter_map(|&(_, _, port, id)| self.get(id).filter(|mapping| mapping.internal.port == port))
    }

    pub fn of_peer(&self, protocol: Protocol, internal: Internal, remote: SocketAddr) -> Option<&Mapping> {
        self.get(*self.by_peer.get(&(internal, protocol, remote))?)
    }

    pub fn of_internal(&self, protocol: Protocol, internal: Internal) -> impl Iterator<Item = &Mapping> {
        self.of_ports(protocol, internal, internal.port)
    }

    /// The inbound mappings of the internal ports from `first` to `last`: a port set once for each port.
    pub fn of_ports(
        &self,
        protocol: Protocol,
        first: Internal,
        last: Port,
    ) -> impl Iterator<Item = &Mapping> {
        let Internal { host, port } = first;
        self.by_internal
            .range((host, protocol, port, FIRST)..=(host, protocol, last.max(port), LAST))
            .filter_map(|&(.., id)| self.get(id))
    }

    pub fn with_unique_id(&self, unique_id: u16) -> impl Iterator<Item = &Mapping> {
        self.by_unique_id.range((unique_id, FIRST)..=(unique_id, LAST)).filter_map(|&(_, id)| self.get(id))
    }

    pub fn ranges(&self) -> impl Iterator<Item = &Mapping> {
        self.ranges.iter().filter_map(|&id| self.get(id))
    }

    /// One at most for each external address.
    pub fn on_public_port(&self, protocol: Protocol, port: Port) -> impl Iterator<Item = &Mapping> {
        self.on_public_ports(protocol, port.0..=port.0)
    }

    /// A port set is listed once for each of its ports.
    pub fn on_public_ports(
        &self,
        protocol: Protocol,
        ports: RangeInclusive<u16>,
    ) -> impl Iterator<Item = &Mapping> {
        let (first, last) = ports.into_inner();
        let begins_within =
            self.by_public_port.range((protocol, Port(first), FIRST)..=(protocol, Port(last), LAST));
        let begins_before = move |it: &&Mapping| {
            it.protocol == protocol && it.public().port() < first && it.public_span().contains(&first)
        };
        begins_within.filter_map(|&(.., id)| self.get(id)).chain(self.ranges().filter(begins_before))
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.by_expiry.first().map(|&(at, _)| at)
    }

    /// Takes one due mapping off the schedule. [`Self::reschedule`] puts it back.
    pub fn pop_expired(&mut self, now: Instant) -> Option<MappingId> {
        if self.next_expiry()? > now {
            return None;
        }
        self.by_expiry.pop_first().map(|(_, id)| id)
    }

    pub fn reschedule(&mut self, id: MappingId) {
        let expires = self.get(id).and_then(Mapping::next_expiry);
        self.by_expiry.extend(expires.map(|at| (at, id)));
    }
}
