//! Questions about the table, for front ends and for the layers above this one. Nothing here changes it.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Instant;

use super::model::{Kind, Mapping, MappingId, Owner, Request, Shape, Suggestion};
use super::policy::Policy;
use super::state::State;
use crate::net::{Host, Internal, Port, Protocol};

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) policy: &'a Policy,
    pub(super) state: &'a State,
}

/// Finding mappings.
impl<'a> View<'a> {
    pub fn get(self, id: MappingId) -> Option<&'a Mapping> {
        self.state.index.get(id)
    }

    /// Every mapping, oldest first.
    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a Mapping> {
        self.state.index.iter()
    }

    /// The host's inbound mappings, by protocol and internal port.
    pub fn of_host(self, host: Host) -> impl Iterator<Item = &'a Mapping> {
        self.state.index.of_host(host)
    }

    /// Pinholes have no public port: each host has its own.
    pub fn by_public_port(self, protocol: Protocol, port: Port) -> Option<&'a Mapping> {
        self.state.index.by_public_port(protocol, port)
    }

    /// The mapping that `host` means by a public port. Of several addresses, it sees its own mappings alone.
    pub fn by_port_beside(self, host: Host, protocol: Protocol, port: Port) -> Option<&'a Mapping> {
        let sees_all = !self.has_several_addresses();
        let mut mappings = self.state.index.on_public_port(protocol, port);
        mappings.find(|mapping| sees_all || mapping.internal.host.subscriber() == host.subscriber())
    }

    /// The explicit mapping that a session goes through, if any.
    pub fn covering(
        self,
        protocol: Protocol,
        internal: Internal,
        external: SocketAddr,
        remote: SocketAddr,
    ) -> Option<&'a Mapping> {
        let index = &self.state.index;
        let has_port =
            |it: &&Mapping| it.pairs().any(|(at, target)| (at, target.external(at)) == (internal, external));
        let of_every_port = |protocol| index.of_internal(protocol, Internal { port: Port::ALL, ..internal });
        let keeps_port = |_: &&Mapping| internal.port.0 == external.port();
        (index.of_internal(protocol, internal).find(has_port))
            .or_else(|| index.of_peer(protocol, internal, remote).filter(has_port))
            .or_else(|| of_every_port(protocol).chain(of_every_port(Protocol::ALL)).find(keeps_port))
    }

    /// The mappings that a port set request overlaps, and so renews or deletes (RFC 7753 §4.2).
    pub fn overlapping(
        self,
        protocol: Protocol,
        first: Internal,
        size: NonZeroU16,
        kind: Kind,
    ) -> Vec<&'a Mapping> {
        let last = Port(first.port.0.saturating_add(size.get() - 1));
        let mappings = self.state.index.of_ports(protocol, first, last);
        let mut found = Vec::from_iter(mappings.filter(|it| !it.owner.is_upnp() && it.kind() == kind));
        found.dedup_by_key(|mapping| mapping.id);
        found
    }

    /// The mapping that PCP and NAT-PMP know for an internal endpoint. UPnP's are separate ones.
    pub(super) fn of_endpoint(
        self,
        protocol: Protocol,
        internal: Internal,
        kind: Kind,
    ) -> Option<&'a Mapping> {
        self.state.index.of_internal(protocol, internal).find(|it| !it.owner.is_upnp() && it.kind() == kind)
    }

    /// The existing mapping that a request is about.
    pub(super) fn named_by(self, request: &Request) -> Option<&'a Mapping> {
        let Request { protocol, internal, kind, .. } = *request;
        if let Shape::Peer(remote) = request.shape {
            return self.state.index.of_peer(protocol, internal, remote);
        }
        match (&request.owner, request.suggestion, kind) {
            (Owner::Upnp(_) | Owner::Added, Suggestion { port: Some(port), exact: true, .. }, Kind::Nat) => {
                self.by_port_beside(internal.host, protocol, port)
            }
            // Control points renew by repeating AddAnyPortMapping, and expect the same port.
            (Owner::Upnp(_), ..) => (self.state.index.of_internal(protocol, internal))
                .find(|mapping| mapping.owner.is_upnp() && request.has_remote_host_of(mapping)),
            _ => self.of_endpoint(protocol, internal, kind),
        }
    }

    /// The pinhole that UPnP has made for the host under this UniqueID.
    pub fn pinhole(self, host: Host, unique_id: u16) -> Option<&'a Mapping> {
        self.upnp_pinholes(host).find(|it| it.id.unique_id() == unique_id)
    }

    pub(super) fn upnp_pinholes(self, host: Host) -> impl Iterator<Item = &'a Mapping> {
        self.of_host(host).filter(|it| it.owner.is_upnp() && it.kind() == Kind::Pinhole)
    }

    /// What [`Command::Forget`](super::model::Command::Forget) would delete.
    pub fn forgettable(self, host: Host) -> impl Iterator<Item = &'a Mapping> {
        self.iter().filter(move |mapping| host.includes(mapping.internal.host) && !mapping.owner.is_static())
    }

    /// Differs whenever a listing would.
    pub fn generation(self) -> u64 {
        self.state.index.generation()
    }

    /// Differs whenever the host's inbound mappings come, go or change ports. `None` while it has none.
    pub fn layout_of(self, host: Host) -> Option<u64> {
        self.state.index.layout_of(host)
    }

    /// When the mapping left the WAN address that upstream last granted it for.
    pub fn renumbered_at(self, id: MappingId) -> Option<Instant> {
        self.state.recovery.renumbered_at(id)
    }
}

/// What the gateway has to give.
impl View<'_> {
    pub fn has_nat(self) -> bool {
        self.policy.has_nat()
    }

    pub fn is_relaying(self) -> bool {
        self.state.addresses.is_relaying()
    }

    pub fn external_address(self) -> Option<IpAddr> {
        self.state.addresses.external()
    }

    pub fn public_address(self) -> Option<IpAddr> {
        self.state.addresses.public()
    }

    /// Whether subscribers differ in their external address.
    pub fn has_several_addresses(self) -> bool {
        self.policy.pool().is_some_and(|pool| pool.has_several_addresses())
    }

    /// The public address of a client that has this one of the pool.
    pub fn public_address_for(self, pool_address: Option<IpAddr>) -> Option<IpAddr> {
        let common = self.public_address()?;
        if self.has_several_addresses() { pool_address } else { Some(common) }
    }

    /// Whether some rule lets the host have this external port.
    pub fn offers_port(self, host: Host, port: Port) -> bool {
        self.policy.offers(host, port)
    }

    /// Whether the rules let the host map anything at all.
    pub fn serves(self, host: Host) -> bool {
        self.policy.serves(host)
    }

    /// Whether the host may map every port at once, if no other host has.
    pub fn offers_every_port(self, protocol: Protocol, host: Host) -> bool {
        let whole_address = !self.is_relaying() && self.policy.pool().is_none();
        whole_address && self.policy.ports(protocol, Internal { host, port: Port::ALL }).is_ok()
    }

    /// Without a NAT here, a probe would open a port of the host that nobody has asked for.
    pub fn can_probe(self, host: Host, port: Port) -> bool {
        self.is_relaying() && self.has_nat() && port != Port::ALL && self.offers_port(host, port)
    }
}
