//! The table without a NAT of its own (RFC 6970 §5.4). A mapping's external endpoint is then its internal
//! one, and only the next NAT holds anything for it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Entry, Kernel, KernelError, Mapping, Refusal, Release, Table};
use crate::net::{Host, Internal, Port, Protocol};

impl Mapping {
    /// Whether this gateway's own NAT stands between the host and the next one.
    pub fn is_translated(&self) -> bool {
        // A B4 may give its hosts any address, the external one included.
        self.external.ip() != self.internal.host.address || self.internal.host.tunnel.is_some()
    }
}

impl Table {
    pub fn has_nat(&self) -> bool {
        self.policy.has_nat
    }

    /// Gives a new mapping its own endpoint as the external one.
    pub(super) fn leave_untranslated(&self, mapping: &mut Mapping) -> Result<(), Refusal> {
        let Mapping { protocol, internal, remote, .. } = *mapping;
        if internal.port == Port::ALL {
            return Err(Refusal::UnsupportedProtocol);
        } else if !self.policy.is_mappable(internal.host) {
            return Err(Refusal::Policy);
        } else if remote.is_none() && self.index.of_internal(protocol, internal).next().is_some() {
            // PCP knows a mapping by its internal endpoint, so upstream can hold only one for it.
            return Err(Refusal::PortTaken);
        }
        mapping.external = SocketAddr::new(internal.host.address, internal.port.0);
        Ok(())
    }
}

/// The kernel, which then has no ports to give, and holds pinholes alone.
pub(super) struct NoNat<'a>(pub &'a mut dyn Kernel);

impl Kernel for NoNat<'_> {
    fn claim(&mut self, entry: &Entry<'_>, now: Instant) -> Result<(), KernelError> {
        if entry.is_pinhole() { self.0.claim(entry, now) } else { Ok(()) }
    }

    fn update(&mut self, entry: &Entry<'_>, now: Instant) -> Result<(), KernelError> {
        if entry.is_pinhole() { self.0.update(entry, now) } else { Ok(()) }
    }

    fn release(&mut self, entry: &Entry<'_>, how: Release, now: Instant) -> Result<Duration, KernelError> {
        if entry.is_pinhole() { self.0.release(entry, how, now) } else { Ok(Duration::ZERO) }
    }

    fn external_of(&self, _: Protocol, _: Internal, _: Instant) -> Option<SocketAddr> {
        None
    }

    fn session(
        &self,
        protocol: Protocol,
        internal: Internal,
        remote: SocketAddr,
        now: Instant,
    ) -> Option<(SocketAddr, Duration)> {
        remote.is_ipv6().then(|| self.0.session(protocol, internal, remote, now))?
    }

    fn implicit(&self, host: Host) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        if host.address.is_ipv6() { self.0.implicit(host) } else { Ok(Vec::new()) }
    }

    fn cut_solicited(&mut self, host: Host) -> Result<(), KernelError> {
        self.0.cut_solicited(host)
    }

    fn explicit(&self) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        Ok(self.0.explicit()?.into_iter().filter(|(.., external)| external.is_ipv6()).collect())
    }
}
