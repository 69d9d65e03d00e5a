//! One port that its host has asked for by several mechanisms.
//!
//! A joint mapping is one entry in the kernel, one port against the quota and one mapping upstream. Each mechanism has a
//! lease of its own on it, and sees only its own [part](Mapping::part). The mapping ends with the last lease.

use std::iter;
use std::time::Instant;

use super::command::{Request, Shape};
use super::lease::{Joint, Lease};
use super::mapping::{Mapping, UpstreamHalf};
use super::owner::{Mechanism, Owner};
use super::suggestion::Suggestion;
use super::target::Kind;
use crate::net::Port;

impl Mapping {
    /// In the order of their mechanisms. The first is the mapping's owner's.
    pub fn leases(&self) -> Vec<Lease> {
        let expires = self.joint.as_ref().map_or(self.expires, |joint| joint.first_expires);
        let first = Lease { owner: self.owner.clone(), description: self.description.clone(), expires };
        iter::once(first).chain(self.other_leases().iter().cloned()).collect()
    }

    fn other_leases(&self) -> &[Lease] {
        self.joint.as_ref().map_or(&[], |joint| &joint.others)
    }

    pub fn owners(&self) -> impl Iterator<Item = &Owner> {
        iter::once(&self.owner).chain(self.other_leases().iter().map(|lease| &lease.owner))
    }

    pub fn is_held_by(&self, mechanism: Mechanism) -> bool {
        self.owners().any(|owner| owner.mechanism() == mechanism)
    }

    /// Whether PCP and NAT-PMP know it as the mapping of its internal endpoint. UPnP may have others beside that one.
    pub fn is_named_by_endpoint(&self) -> bool {
        self.owners().any(|owner| !owner.is_upnp())
    }

    /// When the first of its leases ends.
    pub fn next_expiry(&self) -> Option<Instant> {
        let Some(joint) = &self.joint else { return self.expires };
        joint.others.iter().filter_map(|lease| lease.expires).chain(joint.first_expires).min()
    }

    /// The mapping as the mechanism's client knows it, if that has a lease on it.
    pub fn part(&self, mechanism: Mechanism) -> Option<Self> {
        self.keeping(|lease| lease.owner.mechanism() == mechanism)
    }

    /// What is left once the mechanism's lease has ended, if anything is.
    pub fn without(&self, mechanism: Mechanism) -> Option<Self> {
        self.keeping(|lease| lease.owner.mechanism() != mechanism)
    }

    /// What is left at `now`, if anything is.
    pub fn unexpired(&self, now: Instant) -> Option<Self> {
        self.keeping(|lease| lease.expires.is_none_or(|at| at > now))
    }

    fn keeping(&self, stays: impl Fn(&Lease) -> bool) -> Option<Self> {
        let mut rest = self.with_leases(self.leases().into_iter().filter(stays).collect())?;
        // The next NAT is asked on the owner's terms, and the new owner has the port that the mapping has now.
        if rest.owner != self.owner {
            let exact = rest.owner.is_bound_to_port();
            rest.upstream = rest.upstream.map(|half| {
                let port = half.public.map(|public| Port(public.port())).or(half.suggestion.port);
                UpstreamHalf { suggestion: Suggestion { address: None, port, exact }, ..half }
            });
        }
        Some(rest)
    }

    /// The mapping with this lease, in the place of any that the same mechanism had.
    pub fn with_lease(&self, lease: Lease) -> Self {
        let leases = iter::once(lease).chain(self.leases()).collect();
        self.with_leases(leases).unwrap_or_else(|| self.clone())
    }

    /// The mapping with these leases alone, if there are any. Of one mechanism's leases, the first counts.
    pub fn with_leases(&self, mut leases: Vec<Lease>) -> Option<Self> {
        leases.sort_by_key(|lease| lease.owner.mechanism());
        leases.dedup_by_key(|lease| lease.owner.mechanism());
        let ends: Option<Vec<_>> = leases.iter().map(|lease| lease.expires).collect();
        let mut leases = leases.into_iter();
        let Lease { owner, description, expires: first_expires } = leases.next()?;
        let others = Vec::from_iter(leases);
        let joint = (!others.is_empty()).then(|| Box::new(Joint { first_expires, others }));
        let expires = ends.and_then(|ends| ends.into_iter().max());
        Some(Self { owner, description, expires, joint, ..self.clone() })
    }

    pub fn set_expiry(&mut self, mechanism: Mechanism, expires: Option<Instant>) {
        if let Some(lease) = self.leases().into_iter().find(|lease| lease.owner.mechanism() == mechanism) {
            *self = self.with_lease(Lease { expires, ..lease });
        }
    }
}

impl Request {
    /// Whether it asks for just what the mapping opens, so that one entry in the kernel and one mapping upstream can serve
    /// both. The internal endpoints must be the same, which keeps every other host out.
    pub fn can_join(&self, mapping: &Mapping) -> bool {
        let own_filters = if mapping.is_held_by(self.owner.mechanism()) { &mapping.filters[..] } else { &[] };
        let is_plain = |owner: &Owner| !owner.is_static() && owner.unknown_options().is_empty();
        (self.protocol, self.internal) == (mapping.protocol, mapping.internal)
            && (self.kind, mapping.kind()) == (Kind::Nat, Kind::Nat)
            && (self.shape, self.first_extent()) == (Shape::Single, mapping.extent)
            && (self.enabled && mapping.enabled)
            && self.filters.applied_to(own_filters) == mapping.filters
            && mapping.owners().chain([&self.owner]).all(is_plain)
    }
}
