//! Choosing an external port, and keeping the kernel's entries in step with the table.

use std::time::Duration;

use rand::RngExt;

use super::pending::Key;
use super::policy::PortSet;
use super::{Entry, KernelError, Mapping, Owner, Refusal, Release, Step};
use crate::net::{Port, Protocol};

/// Ports tried at random. With nine in ten taken, all of them miss once in 10^11 requests.
const ATTEMPTS: usize = 256;
/// A prime above any number of ports, so that stepping by it visits each port once.
const STRIDE: usize = 104_729;

impl Mapping {
    fn entry(&self) -> Entry<'_> {
        Entry {
            protocol: self.protocol,
            internal: self.internal,
            external: self.external,
            deadline: self.expires,
            filters: &self.filters,
            enabled: self.enabled,
            hold_down: false,
        }
    }
}

impl From<KernelError> for Refusal {
    fn from(error: KernelError) -> Self {
        match error {
            KernelError::Taken => Self::PortTakenByOther,
            KernelError::Full => Self::NoFreePort,
            KernelError::Io(error) => {
                tracing::debug!("the kernel refused a mapping: {error}");
                Self::Kernel
            }
        }
    }
}

impl Step<'_> {
    /// Claims the port that `mapping.external` names.
    pub(super) fn claim(&mut self, mapping: &Mapping) -> Result<(), Refusal> {
        let port = Port(mapping.external.port());
        // RFC 6887 §11.3: PCP's own ports are never mapped.
        let reserved = mapping.protocol == Protocol::UDP && matches!(port.0, 5350 | 5351);
        let holder = self.table.pending.holder(Key::External(mapping.protocol, port));
        if reserved || holder.is_some_and(|id| id != mapping.id) {
            return Err(Refusal::PortTakenByOther);
        }
        // The kernel would let an internal endpoint take over its own other mapping.
        let mut siblings = self.table.index.of_internal(mapping.protocol, mapping.internal);
        if siblings.any(|other| other.id != mapping.id && other.external == mapping.external) {
            return Err(Refusal::PortTakenByOther);
        }
        Ok(self.kernel.claim(&mapping.entry(), self.now)?)
    }

    /// Claims the best free port of `allowed`, and writes it to `mapping.external`.
    pub(super) fn claim_any(
        &mut self,
        mapping: &mut Mapping,
        wished: Option<Port>,
        allowed: &PortSet,
    ) -> Result<(), Refusal> {
        let wished = wished.map(|port| port.0);
        let in_use =
            self.kernel.external_of(mapping.protocol, mapping.internal, self.now).map(|at| at.port());
        // RFC 6887 §11.3 has a mapping take the port that its flows already use. A control point's wish
        // comes first, because with the same port on both NATs it survives NAT2's loss of state best.
        let preferred = match mapping.owner {
            Owner::Upnp => [wished, in_use],
            _ => [in_use, wished],
        };
        let count = allowed.len();
        let start = self.table.rng.random_range(0..count.max(1));
        let random = (0..count.min(ATTEMPTS)).filter_map(|n| allowed.nth((start + n * STRIDE) % count));
        let preferred = preferred.into_iter().flatten().chain([mapping.internal.port.0]);
        for port in preferred.filter(|&port| allowed.contains(port)).chain(random) {
            mapping.external.set_port(port);
            match self.claim(mapping) {
                Err(Refusal::PortTakenByOther) => {}
                claimed => return claimed,
            }
        }
        Err(Refusal::NoFreePort)
    }

    /// Makes the kernel enforce `to` in place of `from`, which has the same external endpoint.
    pub(super) fn switch(&mut self, from: &Mapping, to: &Mapping) -> Result<(), Refusal> {
        if from.internal == to.internal {
            return Ok(self.kernel.update(&to.entry(), self.now)?);
        }
        self.release(from, Release::Cut);
        self.claim(to).inspect_err(|_| {
            if let Err(refusal) = self.claim(from) {
                tracing::error!("{} could not be reopened: {}", from.external, refusal.reason());
            }
        })
    }

    /// Returns how long outbound traffic still keeps the port.
    pub(super) fn release(&mut self, mapping: &Mapping, how: Release) -> Duration {
        let lingers = self.kernel.release(&mapping.entry(), how, self.now).unwrap_or_else(|error| {
            tracing::error!("{} could not be closed in the kernel: {error}", mapping.external);
            Duration::ZERO
        });
        // The internal endpoint's new outbound flows pass to its next mapping.
        let mut siblings = self.table.index.of_internal(mapping.protocol, mapping.internal);
        let heir =
            siblings.find(|other| self.table.pending.stage(other.id).is_none() && other.id != mapping.id);
        if let Some(heir) = heir
            && let Err(error) = self.kernel.claim(&heir.entry(), self.now)
        {
            tracing::error!("{} could not be refreshed in the kernel: {error}", heir.external);
        }
        lingers
    }
}
