//! The mapping table's way into the kernel: explicit mappings as commands to the control program.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use gateway_common::NEVER;
use gateway_common::control::{Command, Operation, Status};
use gateway_common::endpoint::{self as raw, Endpoint};
use gateway_common::mapping::{self, ENABLED, FILTERED, Filters};
use gateway_common::session::{Direction, FlowKey};
use gateway_common::settings::Features;
use ipnet::IpNet;

use super::Datapath;
use crate::net::{Filter, Host, Internal, Port, Protocol};
use crate::table::{Blocks, Entry, Kernel, KernelError, MAX_FILTERS, Release};

const _: () = assert!(MAX_FILTERS == mapping::MAX_FILTERS);

impl Kernel for Datapath {
    fn claim(&mut self, entry: &Entry<'_>, now: Instant) -> Result<(), KernelError> {
        if entry.external.is_ipv6() {
            return self.claim_pinhole(entry, now);
        }
        let enabled = if entry.enabled { ENABLED } else { 0 };
        let filtered = if entry.filters.is_empty() { 0 } else { FILTERED };
        let remaining = |deadline: Instant| self.clock.ticks(deadline.saturating_duration_since(now));
        let operation = entry.remote.map_or(Operation::CLAIM, |_| Operation::KEEP_SESSION);
        let mut command = Command {
            lifetime: entry.deadline.map_or(NEVER, remaining),
            flags: enabled | filtered,
            filters: encode_filters(entry.filters)?,
            ..self.command(operation, entry, self.ensure_address(entry.internal.host)?)?
        };
        // The WAN may have gone since it was last reported.
        let on_wan = self.programs.control_on(self.settings.wan_index, &mut command);
        let status = on_wan.or_else(|_| self.programs.control(&mut command))?;
        self.review_all_if_wildcard(entry)?;
        match status {
            Status::DONE => {
                self.follow_public(entry, command.key.near, entry.public);
                Ok(())
            }
            Status::FULL => Err(KernelError::Full),
            _ => Err(KernelError::Taken),
        }
    }

    /// A claim takes over the same endpoint's mapping, and also restores one that has just expired.
    fn update(&mut self, entry: &Entry<'_>, now: Instant) -> Result<(), KernelError> {
        self.claim(entry, now)
    }

    fn release(&mut self, entry: &Entry<'_>, how: Release, _: Instant) -> Result<Duration, KernelError> {
        if entry.external.is_ipv6() {
            return self.release_pinhole(entry, how);
        }
        let operation = releasing(entry, how);
        let mut command =
            self.command(operation, entry, self.address_of(entry.internal.host).unwrap_or_default())?;
        self.programs.control(&mut command)?;
        self.review_all_if_wildcard(entry)?;
        self.follow_public(entry, command.key.near, None);
        Ok(self.clock.duration(command.lifetime))
    }

    fn external_of(&self, protocol: Protocol, internal: Internal, _: Instant) -> Option<SocketAddr> {
        let internal = endpoint(protocol, self.address_of(internal.host)?, internal.port);
        let mut command = Command { operation: Operation::FIND, internal, ..Command::default() };
        let status = self.programs.control(&mut command).ok()?;
        (status == Status::DONE).then(|| SocketAddr::V4(command.key.near.into()))
    }

    fn session(
        &self,
        protocol: Protocol,
        internal: Internal,
        remote: SocketAddr,
        _: Instant,
    ) -> Option<(SocketAddr, Duration)> {
        if remote.is_ipv6() {
            return self.session6(protocol, internal, remote);
        }
        let key = inbound_key(Endpoint::default(), Some(remote))?;
        let internal = endpoint(protocol, self.address_of(internal.host)?, internal.port);
        let mut command = Command { operation: Operation::FIND_SESSION, internal, key, ..Command::default() };
        let status = self.programs.control(&mut command).ok()?;
        (status == Status::DONE)
            .then(|| (SocketAddr::V4(command.key.near.into()), self.clock.duration(command.lifetime)))
    }

    fn implicit(&self, host: Host) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        self.list(|protocol, internal, explicit| {
            !explicit && host.includes(internal.host) && matches!(protocol, Protocol::TCP | Protocol::UDP)
        })
    }

    fn cut_solicited(&mut self, host: Host) -> Result<(), KernelError> {
        match host.address {
            IpAddr::V6(address) => Ok(self.cut_solicited6(address)?),
            IpAddr::V4(_) => Ok(()),
        }
    }

    fn address_for(&self, host: Host, suggested: Option<IpAddr>) -> Result<Option<IpAddr>, KernelError> {
        if !self.features.any(Features::POOL) {
            return Ok(None);
        }
        let (_, address) = self.ask_pool(Operation::FIND_ADDRESS, Protocol::ALL, host, suggested)?;
        Ok(Some(Ipv4Addr::from(address).into()))
    }

    fn allot(&mut self, protocol: Protocol, host: Host, at: IpAddr) -> Result<Option<Blocks>, KernelError> {
        if !self.pool.has_blocks() {
            return Ok(None);
        }
        let (host, _) = self.ask_pool(Operation::ALLOT, protocol, host, Some(at))?;
        Ok(Some(self.pool.blocks_of(self.subscriber_at(host))?))
    }

    fn explicit(&self) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        Ok([self.list(|_, _, explicit| explicit)?, self.pinholes()?].concat())
    }
}

impl Datapath {
    /// The mappings that `wanted` picks, by protocol, internal endpoint, and whether they are explicit.
    fn list(
        &self,
        wanted: impl Fn(Protocol, Internal, bool) -> bool,
    ) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        let now = self.ask(Operation::NOW)?;
        let mut found = Vec::new();
        self.maps.mappings.for_each(|external, mapping| {
            let (protocol, inside) = (Protocol(external.protocol), mapping.internal);
            let internal = Internal { host: self.host_at(inside.address), port: Port(inside.port.number()) };
            if wanted(protocol, internal, mapping.is_explicit(now)) {
                found.push((protocol, internal, SocketAddr::V4(external.into())));
            }
        })?;
        Ok(found)
    }

    /// Returns the host's address in the kernel, and the external one that the operation answers with.
    fn ask_pool(
        &self,
        operation: Operation,
        protocol: Protocol,
        host: Host,
        external: Option<IpAddr>,
    ) -> Result<(raw::Address, raw::Address), KernelError> {
        let internal = endpoint(protocol, self.ensure_address(host)?, Port::ALL);
        let mut command = Command { operation, internal, ..Command::default() };
        if let Some(IpAddr::V4(external)) = external {
            command.key.near.address = external.into();
        }
        match self.programs.control(&mut command)? {
            Status::DONE => Ok((internal.address, command.key.near.address)),
            _ => Err(KernelError::PoolExhausted),
        }
    }

    /// Without its alias a mapping still works: its hairpins turn at the next NAT.
    fn follow_public(&self, entry: &Entry<'_>, external: Endpoint, public: Option<SocketAddr>) {
        if entry.remote.is_none()
            && let Err(error) = self.set_alias(external, public)
        {
            tracing::debug!("no hairpin to the public endpoint of {}: {error}", entry.external);
        }
    }

    /// A mapping of every port has sessions on any port.
    fn review_all_if_wildcard(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        if entry.external.port() == 0 {
            self.settings.revision = self.settings.revision.wrapping_add(1);
            self.publish().map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn serves(&self, host: Host) -> bool {
        match (host.tunnel, host.address) {
            (Some(_), _) => self.features.any(Features::AFTR),
            (None, IpAddr::V6(_)) => self.features.any(Features::NAT64),
            (None, IpAddr::V4(_)) => true,
        }
    }

    fn command(&self, operation: Operation, entry: &Entry<'_>, host: raw::Address) -> io::Result<Command> {
        let internal = endpoint(entry.protocol, host, entry.internal.port);
        let unsupported =
            || io::Error::new(io::ErrorKind::Unsupported, "only IPv4 TCP and UDP can be mapped");
        // A mapping that no packet would obey must not be acknowledged.
        let translatable = matches!(entry.protocol, Protocol::TCP | Protocol::UDP | Protocol::ALL)
            && (self.serves(entry.internal.host)
                || ![Operation::CLAIM, Operation::KEEP_SESSION].contains(&operation));
        let (SocketAddr::V4(external), true) = (entry.external, translatable) else {
            return Err(unsupported());
        };
        let near = Endpoint::new(entry.protocol.0, (*external.ip()).into(), raw::Port::new(external.port()));
        Ok(Command {
            operation,
            internal,
            key: inbound_key(near, entry.remote).ok_or_else(unsupported)?,
            hold_down: if entry.hold_down { self.settings.timeout(entry.protocol.0, true) } else { 0 },
            ..Command::default()
        })
    }
}

pub(super) fn releasing(entry: &Entry<'_>, how: Release) -> Operation {
    match (how, entry.remote) {
        (Release::Drain, None) => Operation::DRAIN,
        (Release::Cut, None) => Operation::CUT,
        (Release::Drain, Some(_)) => Operation::DRAIN_SESSION,
        (Release::Cut, Some(_)) => Operation::CUT_SESSION,
    }
}

/// `None` for an IPv6 peer.
fn inbound_key(near: Endpoint, remote: Option<SocketAddr>) -> Option<FlowKey> {
    let SocketAddr::V4(remote) = remote.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into()) else { return None };
    let (remote_address, remote_port) = ((*remote.ip()).into(), raw::Port::new(remote.port()));
    Some(FlowKey { near, remote_address, remote_port, direction: Direction::INBOUND })
}

fn endpoint(protocol: Protocol, address: raw::Address, port: Port) -> Endpoint {
    Endpoint::new(protocol.0, address, raw::Port::new(port.0))
}

/// An IPv6 prefix matches no peer of an IPv4 port, so it is left out.
fn encode_filters(filters: &[Filter]) -> Result<Filters, KernelError> {
    let mut encoded = Filters::default();
    for filter in filters {
        let IpNet::V4(prefix) = filter.prefix else { continue };
        *encoded.entries.get_mut(encoded.len as usize).ok_or(KernelError::Full)? = mapping::Filter {
            prefix: prefix.addr().into(),
            port: filter.port.map_or(raw::Port::ANY, |port| raw::Port::new(port.0)),
            prefix_len: prefix.prefix_len().into(),
        };
        encoded.len += 1;
    }
    Ok(encoded)
}
