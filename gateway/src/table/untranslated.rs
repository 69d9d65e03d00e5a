//! The table without a NAT of its own (RFC 6970 §5.4). A mapping's external endpoint is then its internal
//! one, and only the next NAT holds anything for it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Entry, Kernel, KernelError, Mapping, Refusal, Release, Table};
use crate::net::{Host, Internal, Port, Protocol};

impl Mapping {
    /// Whether this gateway's own NAT stands between the host and the next one.
    pub fn is_translated(&self) -> bool {
        self.external.ip() != self.internal.host.address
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

/// Stands in for the kernel, which has no ports to give.
pub(super) struct NoNat;

impl Kernel for NoNat {
    fn claim(&mut self, _: &Entry<'_>, _: Instant) -> Result<(), KernelError> {
        Ok(())
    }

    fn update(&mut self, _: &Entry<'_>, _: Instant) -> Result<(), KernelError> {
        Ok(())
    }

    fn release(&mut self, _: &Entry<'_>, _: Release, _: Instant) -> Result<Duration, KernelError> {
        Ok(Duration::ZERO)
    }

    fn external_of(&self, _: Protocol, _: Internal, _: Instant) -> Option<SocketAddr> {
        None
    }

    fn session(&self, _: Protocol, _: Internal, _: SocketAddr, _: Instant) -> Option<(SocketAddr, Duration)> {
        None
    }

    fn implicit(&self, _: Host) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        Ok(Vec::new())
    }

    fn explicit(&self) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        Ok(Vec::new())
    }
}
