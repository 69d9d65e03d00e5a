//! Choosing an external port, and keeping the kernel's entries in step with the table.

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;

use super::pending::Key;
use super::policy::AllowedPorts;
use super::{Entry, KernelError, Mapping, Owner, Refusal, Release, Step};
use crate::net::{Internal, Port, Protocol};

/// Ports tried at random. With nine in ten taken, all of them miss once in 10^11 requests.
const ATTEMPTS: usize = 256;
/// A prime above any number of ports, so that stepping by it visits each port once.
const STRIDE: usize = 104_729;

impl Mapping {
    /// One for each port.
    fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.pairs().map(|(internal, external)| Entry {
            protocol: self.protocol,
            internal,
            external,
            public: self.upstream.and_then(|half| half.public).map(|first| {
                SocketAddr::new(
                    first.ip(),
                    first.port().saturating_add(external.port() - self.external.port()),
                )
            }),
            remote: self.remote,
            deadline: self.expires,
            filters: &self.filters,
            enabled: self.enabled,
            hold_down: matches!(self.owner, Owner::Pcp(_))
                && internal.port != Port::ALL
                && !self.is_pinhole(),
        })
    }
}

impl Entry<'_> {
    /// Enough to release a port for good.
    pub(super) fn bare(protocol: Protocol, internal: Internal, external: SocketAddr) -> Self {
        let (public, remote, deadline) = (None, None, None);
        Self {
            protocol,
            internal,
            external,
            public,
            remote,
            deadline,
            filters: &[],
            enabled: true,
            hold_down: false,
        }
    }
}

impl From<KernelError> for Refusal {
    fn from(error: KernelError) -> Self {
        match error {
            KernelError::Taken => Self::PortTakenByOther,
            KernelError::Full => Self::NoFreePort,
            KernelError::PoolExhausted => Self::PoolExhausted,
            KernelError::Io(error) => {
                tracing::debug!("the kernel refused a mapping: {error}");
                Self::Kernel
            }
        }
    }
}

impl Step<'_> {
    /// Claims the ports that `mapping.external` names, all or none.
    pub(super) fn claim(&mut self, mapping: &Mapping) -> Result<(), Refusal> {
        if !mapping.entries().all(|entry| self.may_claim(mapping, &entry)) {
            return Err(Refusal::PortTakenByOther);
        }
        for (claimed, entry) in mapping.entries().enumerate() {
            let outcome = match self.share_entry(&entry, mapping, true) {
                Ok(false) => self.kernel.claim(&entry, self.now).map_err(Refusal::from),
                shared => shared.map(drop),
            };
            if let Err(refusal) = outcome {
                for entry in mapping.entries().take(claimed) {
                    if self.share_entry(&entry, mapping, false) != Ok(true) {
                        self.release_entry(&Entry { hold_down: false, ..entry }, Release::Drain);
                    }
                }
                return Err(refusal);
            }
        }
        for (_, external) in mapping.pairs().filter(|_| mapping.remote.is_none()) {
            self.table.holds.remove((mapping.protocol, external));
        }
        Ok(())
    }

    /// What the kernel cannot know.
    fn may_claim(&self, mapping: &Mapping, entry: &Entry<'_>) -> bool {
        if !mapping.is_translated() {
            return true;
        }
        let port = Port(entry.external.port());
        // RFC 6887 §11.3: PCP's own ports are never mapped.
        let reserved = entry.protocol == Protocol::UDP && matches!(port.0, 5350 | 5351);
        // With a pool nothing is relayed, and the operation may be about another address.
        let rival = self.table.pending.holder(Key::External(entry.protocol, port));
        let busy = rival.is_some_and(|id| id != mapping.id && self.table.policy.pool.is_none())
            || self.table.probes.has_external(entry.protocol, entry.external);
        // The kernel would let an internal endpoint take over its own other mapping.
        !(reserved || busy || entry.remote.is_none() && self.has_sibling_on(mapping, entry))
    }

    fn has_sibling_on(&self, mapping: &Mapping, entry: &Entry<'_>) -> bool {
        let mut siblings = self.table.index.of_internal(entry.protocol, entry.internal);
        siblings.any(|other| {
            other.id != mapping.id && other.pairs().any(|pair| pair == (entry.internal, entry.external))
        })
    }

    /// Claims the best free port of `allowed`, and writes it to `mapping.external`.
    /// With `parity`, it is odd or even as the internal port is (RFC 7753 §4).
    pub(super) fn claim_any(
        &mut self,
        mapping: &mut Mapping,
        wished: Option<Port>,
        allowed: &AllowedPorts,
        parity: bool,
    ) -> Result<(), Refusal> {
        let wished = wished.map(|port| port.0);
        let in_use =
            self.kernel.external_of(mapping.protocol, mapping.internal, self.now).map(|at| at.port());
        // RFC 6887 §11.3 has a mapping take the port that its flows already use. A control point's wish
        // comes first, because with the same port on both NATs it survives NAT2's loss of state best.
        let preferred = match mapping.owner {
            Owner::Upnp | Owner::Static => [wished, in_use],
            _ => [in_use, wished],
        };
        if self.claim_first(mapping, preferred.into_iter().flatten(), allowed, parity)? {
            return Ok(());
        }
        // The claim of a port in a free block takes that block, so the subscriber's own come first.
        let blocks = self.kernel.allot(mapping.protocol, mapping.internal.host, mapping.external.ip())?;
        for ports in blocks.map(|blocks| allowed.within(&blocks)).iter().chain([allowed]) {
            let candidates = self.candidates(mapping, ports, parity);
            if self.claim_first(mapping, candidates, ports, parity)? {
                return Ok(());
            }
        }
        Err(Refusal::NoFreePort)
    }

    /// The internal port, and then some of `ports` at random.
    fn candidates<'p>(
        &mut self,
        mapping: &Mapping,
        ports: &'p AllowedPorts,
        parity: bool,
    ) -> impl Iterator<Item = u16> + use<'p> {
        let (own, count) = (mapping.internal.port.0, ports.len());
        let start = self.table.rng.random_range(0..count.max(1));
        // A long run costs many claims, so it gets fewer attempts.
        let attempts = (ATTEMPTS / usize::from(mapping.ports.get())).max(8).min(count);
        let random = (0..attempts).filter_map(move |n| ports.nth((start + n * STRIDE) % count));
        std::iter::once(own).chain(random.map(move |port| if parity { port & !1 | own & 1 } else { port }))
    }

    /// Whether one of the candidates was allowed and free.
    fn claim_first(
        &mut self,
        mapping: &mut Mapping,
        candidates: impl Iterator<Item = u16>,
        allowed: &AllowedPorts,
        parity: bool,
    ) -> Result<bool, Refusal> {
        let (own, size) = (mapping.internal.port.0, mapping.ports.get());
        for port in candidates {
            mapping.external.set_port(port);
            let fits = (!parity || port % 2 == own % 2) && port.checked_add(size - 1).is_some();
            if fits && allowed.contains(port) && self.table.policy.allows(mapping) {
                match self.claim(mapping) {
                    Err(Refusal::PortTakenByOther) => {}
                    claimed => return claimed.map(|()| true),
                }
            }
        }
        Ok(false)
    }

    /// Makes the kernel enforce `to` in place of `from`, which has the same external endpoint.
    pub(super) fn switch(&mut self, from: &Mapping, to: &Mapping) -> Result<(), Refusal> {
        if from.internal == to.internal {
            return to.entries().try_for_each(|entry| match self.share_entry(&entry, to, true)? {
                true => Ok(()),
                false => Ok(self.kernel.update(&entry, self.now)?),
            });
        }
        self.release(from, Release::Cut, false);
        self.claim(to).inspect_err(|_| {
            if let Err(refusal) = self.claim(from) {
                tracing::error!("{} could not be reopened: {}", from.external, refusal.reason());
            }
        })
    }

    /// Returns how long outbound traffic still keeps the ports. Only those that a client has had
    /// (`was_granted`) are held down.
    pub(super) fn release(&mut self, mapping: &Mapping, how: Release, was_granted: bool) -> Duration {
        let mut lingers = Duration::ZERO;
        for entry in mapping.entries() {
            if self.share_entry(&entry, mapping, false) == Ok(true) {
                continue;
            }
            // A PEER's session may share its port with a mapping that stays.
            let hold_down = entry.hold_down && was_granted && !self.has_sibling_on(mapping, &entry);
            lingers = lingers.max(self.release_entry(&Entry { hold_down, ..entry }, how));
            if hold_down {
                self.begin_hold(&entry);
            }
            self.promote_sibling(mapping, &entry);
        }
        lingers
    }

    fn release_entry(&mut self, entry: &Entry<'_>, how: Release) -> Duration {
        self.kernel.release(entry, how, self.now).unwrap_or_else(|error| {
            tracing::error!("{} could not be closed in the kernel: {error}", entry.external);
            Duration::ZERO
        })
    }

    /// Passes the internal endpoint's new outbound flows to its next mapping.
    fn promote_sibling(&mut self, released: &Mapping, entry: &Entry<'_>) {
        let table = &*self.table;
        let siblings = table.index.of_internal(entry.protocol, entry.internal);
        let mut siblings = siblings.filter(|other| !other.is_pinhole() && !entry.is_pinhole());
        let heir = siblings.find(|other| other.id != released.id && table.pending.stage(other.id).is_none());
        if let Some(heir) = heir.and_then(|heir| heir.entries().find(|it| it.internal == entry.internal))
            && let Err(error) = self.kernel.claim(&heir, self.now)
        {
            tracing::error!("{} could not be refreshed in the kernel: {error}", heir.external);
        }
    }

    /// A subscriber may have as many ports held down as it may have mapped.
    fn begin_hold(&mut self, entry: &Entry<'_>) {
        let limit = self.table.policy.mappings_per_subscriber;
        let oldest = self.table.holds.add((entry.protocol, entry.external), entry.internal, limit);
        if let Some(((protocol, external), internal)) = oldest {
            self.release_entry(&Entry::bare(protocol, internal, external), Release::Drain);
        }
    }

    pub(super) fn end_hold(&mut self, port @ (protocol, external): (Protocol, SocketAddr)) {
        if let Some(internal) = self.table.holds.remove(port) {
            self.release_entry(&Entry::bare(protocol, internal, external), Release::Cut);
        }
    }
}
