//! The mapping table's way into the kernel: explicit mappings as commands to the control program.

mod standing;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use gateway_common::control::{
    self, Allot, Claim, Ending, FindAddress, FindMapping, FindSession, KeepSession, ReleaseSession, Status,
};
use gateway_common::endpoint::{self as raw, Endpoint};
use gateway_common::mapping::{self, ENABLED, FILTERED, Filters};
use gateway_common::prefixes::Span;
use gateway_common::session::{Direction, FlowKey, State};
use gateway_common::settings::{Features, Sharing};
use gateway_common::{NEVER, Tick};
use ipnet::IpNet;

use super::Datapath;
use super::sys::Scan;
use crate::net::{Filter, Host, Internal, Port, Protocol, UplinkId};
use crate::table::{Blocks, Entry, Held, Kernel, KernelError, MAX_FILTERS, Rank, Release, Standing, Target};

const _: () = assert!(MAX_FILTERS == mapping::MAX_FILTERS);

impl Kernel for Datapath {
    fn claim(&mut self, entry: &Entry<'_>, now: Instant) -> Result<(), KernelError> {
        if entry.target == Target::Pinhole {
            return self.claim_pinhole(entry, now);
        }
        let enabled = if entry.enabled { ENABLED } else { 0 };
        let filtered = if entry.filters.is_empty() { 0 } else { FILTERED };
        let remaining = |deadline: Instant| self.clock.ticks(deadline.saturating_duration_since(now));
        let (lifetime, hold_down) = (entry.deadline.map_or(NEVER, remaining), self.hold_down(entry));
        let filters = encode_filters(entry.filters)?;
        let internal = internal_of(entry, self.ensure_address(entry.internal.host)?);
        // A mapping that no packet would obey must not be acknowledged.
        let external =
            external_of(entry).filter(|_| self.serves(entry.internal.host)).ok_or_else(unsupported)?;
        let reply = match entry.remote {
            None => {
                let (rank, span) = (self.rank_flags(entry.rank, external)?, span_of(entry));
                let (flags, word) = (enabled | filtered | rank, span.map_or(0, Span::word));
                let is_new_choice =
                    entry.rank == Rank::Chosen && !self.has_chosen(external, internal.address);
                if is_new_choice {
                    self.choose_address(external, internal.address)?;
                }
                let reply = self.run_claim(|| Claim {
                    external,
                    internal,
                    lifetime,
                    hold_down,
                    flags,
                    span: word,
                    displaced: 0,
                    filters,
                })?;
                match (reply, span) {
                    (Ok(_), Some(span)) => self.open_range(external, span)?,
                    (Err(_), _) if is_new_choice => self.abandon_address(external, internal.address)?,
                    _ => {}
                }
                reply.map(|cut| self.cuts.note_mapping(cut))
            }
            Some(remote) => {
                let outbound = outbound_key(internal, remote).ok_or_else(unsupported)?;
                self.programs.load_peer().map_err(|error| io::Error::other(format!("{error:#}")))?;
                self.run_for(external.address, KeepSession { outbound, external, lifetime, hold_down })?
            }
        };
        self.review_all_if_wildcard(entry)?;
        match reply {
            Ok(()) => {
                self.follow_public(entry, external, entry.public);
                Ok(())
            }
            Err(Status::Full) => Err(KernelError::Full),
            Err(_) => Err(KernelError::Taken),
        }
    }

    /// A claim takes over the same endpoint's mapping, and also restores one that has just expired.
    fn update(&mut self, entry: &Entry<'_>, now: Instant) -> Result<(), KernelError> {
        self.claim(entry, now)
    }

    fn release(&mut self, entry: &Entry<'_>, how: Release, _: Instant) -> Result<Duration, KernelError> {
        if entry.target == Target::Pinhole {
            return self.release_pinhole(entry, how);
        }
        let internal = internal_of(entry, self.address_of(entry.internal.host).unwrap_or_default());
        // The sessions of a range cannot drain, since nothing would lead from their ports to it.
        let ending = ending(if entry.range.is_some() { Release::Cut } else { how });
        let external = external_of(entry).ok_or_else(unsupported)?;
        let remaining = match entry.remote {
            None => {
                let hold_down = self.hold_down(entry);
                let remaining =
                    self.release_mapping(control::Release { external, internal, hold_down, ending })?;
                span_of(entry).map_or(Ok(()), |span| self.close_range(external, span))?;
                self.abandon_address(external, internal.address)?;
                remaining
            }
            Some(remote) => {
                let outbound = outbound_key(internal, remote).ok_or_else(unsupported)?;
                self.remove(ReleaseSession { outbound, external, ending }).map(|()| 0)?
            }
        };
        self.review_all_if_wildcard(entry)?;
        self.follow_public(entry, external, None);
        Ok(self.clock.duration(remaining))
    }

    fn external_of(
        &self,
        protocol: Protocol,
        internal: Internal,
        address: Ipv4Addr,
        _: Instant,
    ) -> Option<SocketAddr> {
        let internal = endpoint(protocol, self.address_of(internal.host)?, internal.port);
        Some(SocketAddr::V4(self.run(FindMapping { internal, address: address.into() }).ok()?.ok()?.into()))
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
        let internal = endpoint(protocol, self.address_of(internal.host)?, internal.port);
        let found = self.run(FindSession { outbound: outbound_key(internal, remote)? }).ok()?.ok()?;
        Some((SocketAddr::V4(found.external.into()), self.clock.duration(found.lifetime)))
    }

    fn implicit(&self, host: Host) -> Result<Vec<Held>, KernelError> {
        self.list(|protocol, internal, explicit| {
            !explicit && host.includes(internal.host) && matches!(protocol, Protocol::TCP | Protocol::UDP)
        })
    }

    fn cut_solicited(&mut self, host: Host) -> Result<(), KernelError> {
        if let IpAddr::V6(address) = host.address {
            self.cut_solicited6(address)?;
        }
        Ok(self.cut_sessions(|key, flow| {
            let has_mapping = !flow.is_sharer() && matches!(key.near.protocol, raw::TCP | raw::UDP);
            !has_mapping
                && !flow.state().has(State::ADMITTED)
                && host.includes(self.host_at(key.near.address))
        })?)
    }

    fn address_for(
        &self,
        uplink: UplinkId,
        host: Host,
        suggested: Option<IpAddr>,
    ) -> Result<Option<IpAddr>, KernelError> {
        if uplink != UplinkId::FIRST {
            return Ok(self
                .member_for(uplink, self.subscriber_at(self.ensure_address(host)?))
                .map(IpAddr::V4));
        } else if !self.features.any(Features::POOL) {
            return Ok(None);
        }
        let command =
            FindAddress { host: self.ensure_address(host)?, suggested: ipv4_or_unspecified(suggested) };
        let address = self.run(command)?.map_err(|_| KernelError::PoolExhausted)?;
        Ok(Some(Ipv4Addr::from(address).into()))
    }

    fn allot(&mut self, protocol: Protocol, host: Host, at: IpAddr) -> Result<Option<Blocks>, KernelError> {
        if !self.pool.has_blocks() || self.is_further(ipv4_or_unspecified(Some(at))) {
            return Ok(None);
        }
        let host = self.ensure_address(host)?;
        let command =
            Allot { internal: endpoint(protocol, host, Port::ALL), address: ipv4_or_unspecified(Some(at)) };
        self.run(command)?.map_err(|_| KernelError::PoolExhausted)?;
        Ok(Some(self.pool.blocks_of(self.subscriber_at(host))?))
    }

    fn explicit(&self) -> Result<Vec<Held>, KernelError> {
        Ok([self.list(|_, _, explicit| explicit)?, self.pinholes()?].concat())
    }

    fn standing(&self, now: Instant) -> Result<Vec<Standing>, KernelError> {
        Ok([self.standing_ports(now)?, self.standing_pinholes(now)?].concat())
    }

    fn ranges(&self) -> Result<Vec<(Held, NonZeroU16)>, KernelError> {
        let mut found = Vec::new();
        self.maps.mappings.for_each(|external, mapping| {
            if external.is_range() {
                let Span { first, last } = mapping.span();
                let held = (
                    Protocol(external.protocol),
                    self.internal_at(mapping.internal),
                    Target::nat(external.into()),
                );
                found.push((held, NonZeroU16::MIN.saturating_add(last.saturating_sub(first))));
            }
        })?;
        Ok(found)
    }
}

impl Datapath {
    /// Returns how long outbound traffic still keeps the port.
    pub(super) fn release_mapping(&mut self, command: control::Release) -> io::Result<Tick> {
        let released = self.run(command)?.unwrap_or_default();
        self.cuts.note_mapping(released.cut);
        Ok(released.still_used)
    }

    /// The mappings that `wanted` picks, by protocol, internal endpoint, and whether they are explicit.
    fn list(&self, wanted: impl Fn(Protocol, Internal, bool) -> bool) -> Result<Vec<Held>, KernelError> {
        let now = self.now()?;
        let mut found = Vec::new();
        self.maps.mappings.for_each(|external, mapping| {
            let (protocol, inside) = (Protocol(external.protocol), mapping.internal);
            let internal = Internal { host: self.host_at(inside.address), port: Port(inside.port.number()) };
            if !external.is_range() && wanted(protocol, internal, mapping.is_explicit(now)) {
                found.push((protocol, internal, Target::nat(external.into())));
            }
        })?;
        Ok(found)
    }

    /// Without its alias a mapping still works: its hairpins turn at the next NAT.
    fn follow_public(&self, entry: &Entry<'_>, external: Endpoint, public: Option<SocketAddr>) {
        if entry.remote.is_none()
            && entry.range.is_none()
            && let Err(error) = self.set_alias(external, public)
        {
            tracing::debug!("no hairpin to the public endpoint of {}: {error}", entry.external());
        }
    }

    /// A range or a mapping of every port has sessions on many ports.
    fn review_all_if_wildcard(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        if entry.external().port() == 0 || entry.range.is_some() {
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

    fn rank_flags(&self, rank: Rank, external: Endpoint) -> io::Result<u32> {
        Ok(match rank {
            Rank::Crowded if self.may_share(external)? => Claim::FIRM,
            Rank::Client | Rank::Crowded => 0,
            Rank::Firm => Claim::FIRM,
            Rank::Chosen => Claim::FIRM | Claim::CHOSEN,
        })
    }

    /// Whether flows alone have the port, and may become its sharers. A firm claim would end a hold-down too.
    fn may_share(&self, external: Endpoint) -> io::Result<bool> {
        let (now, holder) = (self.now()?, self.maps.mappings.get(&external));
        Ok(self.settings.sharing != Sharing::NEVER && holder.is_ok_and(|it| it.held_until.get() <= now))
    }

    fn hold_down(&self, entry: &Entry<'_>) -> Tick {
        if entry.hold_down { self.settings.timeout(entry.protocol.0, true) } else { 0 }
    }
}

pub(super) fn ending(how: Release) -> Ending {
    match how {
        Release::Drain => Ending::DRAIN,
        Release::Cut => Ending::CUT,
    }
}

fn unsupported() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "only IPv4 TCP and UDP can be mapped")
}

/// The entry's key in the kernel; `None` for what NAT44 cannot translate.
fn external_of(entry: &Entry<'_>) -> Option<Endpoint> {
    let external = entry.target.on_nat()?;
    matches!(entry.protocol, Protocol::TCP | Protocol::UDP | Protocol::ALL).then(|| {
        endpoint(entry.protocol, (*external.ip()).into(), Port(external.port())).tagged(tag_of(entry))
    })
}

fn internal_of(entry: &Entry<'_>, host: raw::Address) -> Endpoint {
    endpoint(entry.protocol, host, entry.internal.port).tagged(tag_of(entry))
}

fn tag_of(entry: &Entry<'_>) -> u8 {
    entry.range.map_or(0, |_| Endpoint::RANGE)
}

fn span_of(entry: &Entry<'_>) -> Option<Span> {
    let first = entry.external().port();
    entry.range.map(|count| Span { first, last: first.saturating_add(count.get() - 1) })
}

/// `None` for an IPv6 peer.
fn outbound_key(near: Endpoint, remote: SocketAddr) -> Option<FlowKey> {
    let SocketAddr::V4(remote) = remote else { return None };
    let (remote_address, remote_port) = ((*remote.ip()).into(), raw::Port::new(remote.port()));
    Some(FlowKey { near, remote_address, remote_port, direction: Direction::OUTBOUND })
}

fn ipv4_or_unspecified(address: Option<IpAddr>) -> raw::Address {
    match address {
        Some(IpAddr::V4(address)) => address.into(),
        _ => raw::Address::UNSPECIFIED,
    }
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
