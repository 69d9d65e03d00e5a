//! Making, renewing and overwriting a mapping.

use std::net::SocketAddr;
use std::time::Duration;

use super::pending::Stage;

use super::{
    Command, Done, Filters, MAX_FILTERS, Mapping, MappingId, Owner, Refusal, Release, Request, Shape, Step,
    Table, Ticket, UpstreamHalf, Wish, Write,
};
use crate::net::{Filter, Internal, Protocol};

impl Table {
    /// The existing mapping that a request is about.
    pub(super) fn named_by(&self, request: &Request) -> Option<&Mapping> {
        if let Shape::Peer(remote) = request.shape {
            return self.index.of_peer(request.protocol, request.internal, remote);
        }
        match (request.owner, request.wish) {
            (Owner::Upnp | Owner::Static, Wish { port: Some(port), exact: true, .. }) if !request.pinhole => {
                self.by_port_beside(request.internal.host, request.protocol, port)
            }
            // Control points renew by repeating AddAnyPortMapping, and expect the same port.
            (Owner::Upnp, _) => self
                .index
                .of_internal(request.protocol, request.internal)
                .find(|mapping| mapping.owner == Owner::Upnp && request.has_remote_host_of(mapping)),
            _ => self.of_endpoint(request.protocol, request.internal, request.pinhole),
        }
    }

    /// The mapping that PCP and NAT-PMP know for an internal endpoint. UPnP's are separate ones.
    pub(super) fn of_endpoint(
        &self,
        protocol: Protocol,
        internal: Internal,
        pinhole: bool,
    ) -> Option<&Mapping> {
        let mut mappings = self.index.of_internal(protocol, internal);
        mappings.find(|mapping| mapping.owner != Owner::Upnp && mapping.is_pinhole() == pinhole)
    }
}

impl Request {
    /// A name stays the same RemoteHost when its address changes.
    fn has_remote_host_of(&self, mapping: &Mapping) -> bool {
        let name = self.wording.as_ref().and_then(|wording| wording.remote_host.as_ref());
        mapping.filters == self.filters.applied_to(&[])
            || name.is_some_and(|name| mapping.names_remote_host(name))
    }
}

impl Filters {
    pub(super) fn applied_to(&self, current: &[Filter]) -> Vec<Filter> {
        let mut filters = match self {
            Self::Add(added) => [current, added].concat(),
            Self::Replace(all) => all.clone(),
        };
        filters.sort_unstable();
        filters.dedup();
        filters
    }
}

impl Wish {
    pub(super) fn admits(self, public: SocketAddr) -> bool {
        !self.exact
            || (self.port.is_none_or(|port| port.0 == public.port())
                && self.address.is_none_or(|address| address == public.ip()))
    }
}

impl Step<'_> {
    pub(super) fn open(&mut self, ticket: Ticket, request: Request) -> Result<(), Refusal> {
        if self.table.pending.is_full() {
            return Err(Refusal::Busy);
        }
        let existing = self.table.named_by(&request).cloned();
        if let Some(forward) = existing
            .as_ref()
            .filter(|it| it.owner == Owner::Static && matches!(request.owner, Owner::Pcp(_) | Owner::NatPmp))
        {
            // RFC 6887 §11.3: the client learns of the static mapping, and changes nothing.
            let told = Done::Opened { mapping: Box::new(forward.clone()), lease: None };
            if forward.upstream.is_some_and(|half| half.public.is_none()) {
                return Err(Refusal::UpstreamSilent);
            }
            let admitted = request.wish.admits(forward.public());
            self.answer(ticket, if admitted { Ok(told) } else { Err(Refusal::PortTakenByOther) });
            return Ok(());
        }
        let allowed = match request.owner {
            Owner::Static => self.judge_added(&request, existing.as_ref())?,
            _ => self.table.policy.judge(&request)?,
        };
        let lease = self.lease(&request, existing.as_ref());
        if let Some(mapping) = &existing
            && let lease @ Some(_) = self.table.enough_left(mapping, &request, lease, self.now)
        {
            self.answer(ticket, Ok(Done::Opened { mapping: Box::new(mapping.clone()), lease }));
            return Ok(());
        }
        let mapping = match &existing {
            Some(existing) => self.renew(existing, request, lease)?,
            None => self.create(request, lease, &allowed)?,
        };
        let (id, relayed) = (mapping.id, mapping.upstream.is_some());
        let stage = match (relayed, &existing) {
            (false, _) => Stage::StoringMapping,
            (true, None) => Stage::StoringIntent,
            (true, Some(_)) => Stage::Asking,
        };
        match stage {
            Stage::StoringMapping => self.table.journal.commit(id, Write::live(&mapping)),
            Stage::StoringIntent => self.table.journal.commit(id, Write::dead(&mapping)),
            _ => {}
        }
        self.table.pending.begin(stage, Some(ticket), mapping, lease);
        if stage == Stage::Asking {
            self.ask_upstream(id);
        }
        Ok(())
    }

    /// PEER never shortens a session, so a short lifetime only asks how long is left (RFC 6887 §12.3).
    fn lease(&self, request: &Request, existing: Option<&Mapping>) -> Option<Duration> {
        let policy = &self.table.policy;
        let Shape::Peer(remote) = request.shape else { return policy.lease(request.owner, request.lease) };
        let session = self.kernel.session(request.protocol, request.internal, remote, self.now);
        match session.map(|(_, left)| left).max(existing.and_then(|mapping| mapping.remaining(self.now))) {
            Some(left) => Some(left.max(policy.at_most(request.lease))),
            None => policy.lease(request.owner, request.lease),
        }
    }

    fn renew(
        &mut self,
        existing: &Mapping,
        request: Request,
        lease: Option<Duration>,
    ) -> Result<Mapping, Refusal> {
        let filters = request.filters.applied_to(&existing.filters);
        if request.owner == Owner::Upnp {
            // WANIPConnection:2 §5.6.16: only the same client and RemoteHost overwrite.
            if existing.owner != Owner::Upnp {
                return Err(Refusal::PortTakenByOther);
            } else if existing.internal.host != request.internal.host || !request.has_remote_host_of(existing)
            {
                return Err(Refusal::PortTaken);
            } else if !existing.is_translated() && existing.internal != request.internal {
                // Upstream would have to give the port up first, and might not give it back.
                return Err(Refusal::PortTaken);
            }
        } else if !self.table.policy.may_change(existing, request.owner) {
            return Err(Refusal::NotOwner { remaining: existing.remaining(self.now) });
        } else if existing.remote.is_none() && !request.wish.admits(existing.public()) {
            return Err(Refusal::PortTakenByOther);
        }
        let wish = if existing.remote.is_some() { Wish::default() } else { request.wish };
        let mapping = Mapping {
            // PCP may name a port set by any of its ports.
            internal: if request.owner == Owner::Upnp { request.internal } else { existing.internal },
            owner: request.owner,
            description: request.description.unwrap_or_else(|| existing.description.clone()),
            wording: request.wording,
            filters: bounded(filters)?,
            enabled: request.enabled,
            expires: lease.and_then(|lease| self.now.checked_add(lease)),
            upstream: existing.upstream.map(|half| UpstreamHalf { wish, ..half }),
            ..*existing
        };
        self.switch(existing, &mapping)?;
        Ok(mapping)
    }

    /// The last step of a request: the mapping is in force, on disk and granted upstream.
    pub(super) fn acknowledge(&mut self, id: MappingId) {
        let Some(operation) = self.table.pending.end(id) else { return };
        self.table.index.insert(operation.mapping.clone());
        if let Some(ticket) = operation.ticket {
            self.answer(
                ticket,
                Ok(Done::Opened { mapping: Box::new(operation.mapping), lease: operation.lease }),
            );
        }
        self.resume(operation.waiting);
        self.catch_up(id);
    }

    /// Undoes the steps that a request has taken.
    pub(super) fn abandon(&mut self, id: MappingId, refusal: Refusal) {
        let Some(operation) = self.table.pending.end(id) else { return };
        let (stage, mapping) = (operation.stage, operation.mapping);
        if let Some(previous) = self.table.index.get(id).cloned() {
            if let Err(refusal) = self.switch(&mapping, &previous) {
                tracing::error!("{} could not be put back: {}", previous.external, refusal.reason());
            }
            self.table.index.reschedule(id);
            self.table.keep_upstream(&previous, false);
        } else {
            self.release(&mapping, Release::Drain, false);
            self.table.quotas.give_back(&mapping);
            // Only a mapping that was asked for upstream has reached the disk.
            let was_granted = mapping.upstream.is_some_and(|half| half.public.is_some());
            if was_granted || (mapping.upstream.is_some() && stage != Stage::StoringIntent) {
                match refusal {
                    Refusal::Upstream { .. } if !was_granted => self.table.journal.note(Write::Delete(id)),
                    _ => self.withdraw(mapping, None),
                }
            }
        }
        if let Some(ticket) = operation.ticket {
            self.answer(ticket, Err(refusal));
        }
        self.resume_after(Some(refusal), operation.waiting);
        self.catch_up(id);
    }

    /// A request that waited out one silence has no time left for a second.
    pub(super) fn resume_after(&mut self, refusal: Option<Refusal>, waiting: Vec<(Ticket, Command)>) {
        let (failed, waiting): (Vec<_>, _) = waiting.into_iter().partition(|(_, command)| {
            refusal == Some(Refusal::UpstreamSilent) && matches!(command, Command::Open(_))
        });
        for (ticket, _) in failed {
            self.answer(ticket, Err(Refusal::UpstreamSilent));
        }
        self.resume(waiting);
    }
}

pub(super) fn bounded(filters: Vec<Filter>) -> Result<Vec<Filter>, Refusal> {
    if filters.len() > MAX_FILTERS { Err(Refusal::TooManyFilters) } else { Ok(filters) }
}
