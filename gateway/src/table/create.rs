//! Making a new mapping: one port, a port set, or a PEER's session.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use super::open::bounded;
use super::pending::Key;
use super::policy::AllowedPorts;
use super::{Mapping, MappingId, Owner, Refusal, Request, Shape, Step, UpstreamHalf, Wish};
use crate::net::{Internal, Port, Protocol};

impl Step<'_> {
    pub(super) fn create(
        &mut self,
        request: Request,
        lease: Option<Duration>,
        allowed: &AllowedPorts,
    ) -> Result<Mapping, Refusal> {
        let Request { protocol, internal, wish, shape, owner, pinhole, .. } = request;
        let address =
            if pinhole { internal.host.address } else { self.address_for(internal.host, wish.address)? };
        let quota = self.table.quotas.left(&self.table.policy, internal.host);
        if quota == 0 && owner != Owner::Static {
            return Err(Refusal::Quota);
        } else if pinhole && owner == Owner::Upnp {
            self.table.skip_used_unique_ids(internal.host)?;
        }
        let mut mapping = Mapping {
            id: MappingId(self.table.next_id),
            protocol,
            internal,
            external: SocketAddr::new(address, 0),
            ports: NonZeroU16::MIN,
            remote: None,
            owner,
            filters: bounded(request.filters.applied_to(&[]))?,
            description: request.description.unwrap_or_default(),
            wording: request.wording,
            enabled: request.enabled,
            expires: lease.and_then(|lease| self.now.checked_add(lease)),
            upstream: (self.table.relaying && !pinhole).then(|| UpstreamHalf::new(owner, wish)),
        };
        match shape {
            _ if pinhole => self.claim_pinhole(&mut mapping, shape, wish, quota)?,
            _ if !self.table.has_nat() => {
                if let Shape::Peer(remote) = shape {
                    mapping.remote = Some(remote);
                    mapping.upstream = Some(UpstreamHalf::new(owner, Wish { exact: false, ..wish }));
                }
                self.table.leave_untranslated(&mut mapping)?;
                if let Shape::Set { size, .. } = shape {
                    let size = self.free_internal_ports(&mapping, size, quota);
                    mapping.ports = NonZeroU16::new(size).ok_or(Refusal::NoFreePort)?;
                }
            }
            Shape::Peer(remote) => self.claim_session(&mut mapping, remote, wish, allowed)?,
            _ if internal.port == Port::ALL => self.claim_all_ports(&mapping)?,
            Shape::Set { size, parity } => {
                let size = self.free_internal_ports(&mapping, size, quota);
                self.claim_set(&mut mapping, size, parity, wish.port, allowed)?;
            }
            Shape::Single => self.claim_wished(&mut mapping, wish, allowed)?,
        }
        self.table.next_id += 1;
        self.table.quotas.take(&mapping);
        Ok(mapping)
    }

    fn claim_wished(
        &mut self,
        mapping: &mut Mapping,
        wish: Wish,
        allowed: &AllowedPorts,
    ) -> Result<(), Refusal> {
        if self.adopt_probe(mapping, wish, allowed) {
            return Ok(());
        }
        // Behind another NAT the wish is about that NAT's port, and any port here will do.
        let binding = wish.exact && !self.table.relaying;
        if binding && wish.address.is_some_and(|wished| wished != mapping.external.ip()) {
            return Err(Refusal::AddressUnavailable);
        }
        match wish.port {
            Some(port) if binding && !allowed.contains(port.0) => Err(Refusal::PortForbidden),
            Some(port) if binding => {
                mapping.external.set_port(port.0);
                self.claim(mapping)
            }
            wished => {
                let wished = wished.map(|port| match self.table.relaying {
                    true => self.table.recovery.external_for(mapping.protocol, port),
                    false => port,
                });
                self.claim_any(mapping, wished, allowed, false)
            }
        }
    }

    /// RFC 6887 §11.3: what cannot be had in its entirety is unsupported. So it is behind a shared
    /// address, and beside another host's mapping of the same kind.
    fn claim_all_ports(&mut self, mapping: &Mapping) -> Result<(), Refusal> {
        let overlaps = |protocol: &Protocol| {
            *protocol == mapping.protocol || [*protocol, mapping.protocol].contains(&Protocol::ALL)
        };
        let rival =
            [Protocol::ALL, Protocol::TCP, Protocol::UDP].into_iter().filter(overlaps).any(|protocol| {
                self.table.pending.holder(Key::External(protocol, Port::ALL)).is_some()
                    || self
                        .table
                        .by_public_port(protocol, Port::ALL)
                        .is_some_and(|it| it.internal != mapping.internal)
            });
        if rival || self.table.relaying {
            return Err(Refusal::UnsupportedProtocol);
        }
        self.claim(mapping).map_err(|refusal| match refusal {
            Refusal::PortTakenByOther => Refusal::UnsupportedProtocol,
            other => other,
        })
    }

    /// RFC 6887 §12.3: an existing session is adopted whatever was suggested. A new one gets what was
    /// suggested or nothing, and shares the port of its internal endpoint's other flows (RFC 4787 REQ-1).
    fn claim_session(
        &mut self,
        mapping: &mut Mapping,
        remote: SocketAddr,
        wish: Wish,
        allowed: &AllowedPorts,
    ) -> Result<(), Refusal> {
        mapping.remote = Some(remote);
        // Upstream judges the suggestion by its own sessions.
        if let Some(half) = &mut mapping.upstream {
            half.wish.exact = false;
        }
        let session = self.kernel.session(mapping.protocol, mapping.internal, remote, self.now);
        let wish = if session.is_some() { Wish::default() } else { Wish { exact: true, ..wish } };
        let session = session.map(|(external, _)| external);
        match session.or_else(|| self.kernel.external_of(mapping.protocol, mapping.internal, self.now)) {
            Some(external) if self.table.relaying || wish.admits(external) => {
                mapping.external = external;
                self.claim(mapping)
            }
            Some(_) => Err(Refusal::PortTakenByOther),
            None => self.claim_wished(mapping, wish, allowed),
        }
    }

    /// How many of the `wanted` internal ports from the mapping's on can join a set.
    pub(super) fn free_internal_ports(&self, mapping: &Mapping, wanted: NonZeroU16, quota: u32) -> u16 {
        let wanted = wanted.get().min(quota.try_into().unwrap_or(u16::MAX));
        let (protocol, pinhole, table) = (mapping.protocol, mapping.is_pinhole(), &self.table);
        let free = (mapping.internal.port.0..=u16::MAX).take(wanted.into()).take_while(|&port| {
            let internal = Internal { port: Port(port), ..mapping.internal };
            table.of_endpoint(protocol, internal, pinhole).is_none()
                && (table.has_nat()
                    || pinhole
                    || table.index.of_internal(protocol, internal).next().is_none())
                && table.pending.holder(Key::Internal(protocol, internal)).is_none()
                && table.policy.ports_for(protocol, internal, pinhole).is_ok()
        });
        free.count() as u16
    }

    /// RFC 7753 §4.2: as many ports as can be had. The run is halved until one fits.
    fn claim_set(
        &mut self,
        mapping: &mut Mapping,
        mut size: u16,
        parity: bool,
        wished: Option<Port>,
        allowed: &AllowedPorts,
    ) -> Result<(), Refusal> {
        while let Some(ports) = NonZeroU16::new(size) {
            mapping.ports = ports;
            match self.claim_any(mapping, wished, allowed, parity) {
                Err(Refusal::NoFreePort) => size /= 2,
                claimed => return claimed,
            }
        }
        Err(Refusal::NoFreePort)
    }
}
