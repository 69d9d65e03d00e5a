//! Reads sessions and their counts, a batch at a time.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::AddAssign;
use std::time::Duration;

use gateway_common::Tick;
use gateway_common::endpoint::{self as raw, ANY_PROTOCOL, Endpoint};
use gateway_common::firewall6::Tuple;
use gateway_common::mapping::Mapping;
use gateway_common::session::{Direction, Flow, FlowKey, State, Traffic};
use serde::{Deserialize, Serialize};

use super::Datapath;
use super::sys::{Cursor, Scan};
use crate::net::{Host, Internal, Port, Protocol};
use crate::table::Extent;

/// Bytes count from the IP header on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

impl From<&Traffic> for Count {
    fn from(traffic: &Traffic) -> Self {
        Self { packets: traffic.packets.get(), bytes: traffic.bytes.get() }
    }
}

impl AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        self.packets = self.packets.wrapping_add(other.packets);
        self.bytes = self.bytes.wrapping_add(other.bytes);
    }
}

pub struct Session {
    pub protocol: Protocol,
    pub internal: Internal,
    pub external: SocketAddr,
    pub remote: SocketAddr,
    pub state: Option<TcpState>,
    pub remaining: Duration,
    pub sent: Count,
    pub received: Count,
    /// `None` for a flow that has no session.
    pub(super) key: Option<SessionKey>,
}

#[derive(Clone, Copy)]
pub(super) enum SessionKey {
    /// That of its outbound flow.
    Nat(FlowKey),
    Firewall6(Tuple),
}

impl Session {
    /// Describes a flow that the kernel has no session for.
    pub(super) fn absent(
        protocol: Protocol,
        internal: Internal,
        external: SocketAddr,
        remote: SocketAddr,
    ) -> Self {
        let (sent, received, remaining) = Default::default();
        Self { protocol, internal, external, remote, state: None, remaining, sent, received, key: None }
    }

    /// Whether one of the gateway's own sockets has it.
    pub fn is_own(&self) -> bool {
        self.external.is_ipv4() && self.internal.endpoint() == self.external
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TcpState {
    Opening,
    Established,
    Closed,
}

impl TcpState {
    pub(super) fn of(protocol: u8, state: State) -> Option<Self> {
        (protocol == raw::TCP).then_some(match (state.is_established(), state.is_closed()) {
            (true, _) => Self::Established,
            (_, true) => Self::Closed,
            _ => Self::Opening,
        })
    }
}

/// Where a listing of sessions goes on.
#[derive(Clone, Copy, Default)]
pub struct SessionCursor {
    /// The NAT's sessions come first, and then the IPv6 firewall's.
    in_firewall: bool,
    at: Cursor,
}

/// One use of an external port, as its flows name it: by the mapping's id and the host's address.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Claim(u32, u32);

impl Datapath {
    /// A few hundred live sessions, and where the next ones are.
    pub fn sessions(&self, from: SessionCursor) -> io::Result<(Vec<Session>, Option<SessionCursor>)> {
        self.sessions_between(from, |_, _| true)
    }

    /// The same for those that `picks` chooses by their host and their remote address. The others cost no system call.
    pub fn sessions_between(
        &self,
        from: SessionCursor,
        picks: impl Fn(Host, IpAddr) -> bool,
    ) -> io::Result<(Vec<Session>, Option<SessionCursor>)> {
        if from.in_firewall {
            let (sessions, next) = self.sessions6(from.at, picks)?;
            return Ok((sessions, next.map(|at| SessionCursor { at, ..from })));
        }
        let (now, batch) = (self.now()?, self.maps.flows.batch(from.at)?);
        let outbound = batch.entries.iter().filter(|(key, _)| {
            key.is_outbound()
                && picks(self.host_at(key.near.address), Ipv4Addr::from(key.remote_address).into())
        });
        let sessions = outbound.filter_map(|(key, flow)| self.live_session(key, flow, now));
        let next = SessionCursor { in_firewall: batch.next.is_none(), at: batch.next.unwrap_or_default() };
        Ok((sessions.collect(), Some(next)))
    }

    /// Judges as the programs do: inbound packets keep a session no longer than its mapping lasts.
    pub(super) fn live_session(&self, key: &FlowKey, outbound: &Flow, now: Tick) -> Option<Session> {
        (outbound.state().0 & (State::CUT | State::GONE) == 0).then_some(())?;
        let (external, inbound) = (outbound.translated(key), self.twin_of(key, outbound)?);
        let limit = if outbound.is_sharer() {
            0
        } else {
            let mapping = self.mapping_with_id(external, outbound.mapping)?;
            if outbound.state().has(State::ADMITTED) { mapping.deadline.get() } else { mapping.live_until() }
        };
        let until = outbound.expires.get().max(inbound.expires.get().min(limit));
        let remote_port = if key.near.protocol == raw::ICMP { raw::Port::ANY } else { key.remote_port };
        let remote = Endpoint::new(key.near.protocol, key.remote_address, remote_port);
        (now < until).then(|| Session {
            protocol: Protocol(key.near.protocol),
            internal: self.internal_at(key.near),
            external: SocketAddr::V4(external.into()),
            remote: SocketAddr::V4(remote.into()),
            state: TcpState::of(key.near.protocol, outbound.state()),
            remaining: self.clock.duration(until - now),
            sent: (&outbound.traffic).into(),
            received: (&inbound.traffic).into(),
            key: Some(SessionKey::Nat(*key)),
        })
    }

    pub(super) fn internal_at(&self, endpoint: Endpoint) -> Internal {
        Internal { host: self.host_at(endpoint.address), port: Port(endpoint.port.number()) }
    }

    pub(super) fn twin_of(&self, key: &FlowKey, flow: &Flow) -> Option<Flow> {
        self.maps
            .flows
            .get(&key.reversed(flow.translated(key)))
            .ok()
            .filter(|twin| twin.mapping == flow.mapping && twin.translated(key) == key.near)
    }

    /// That of the port itself, of a range, or of every port.
    fn mapping_with_id(&self, external: Endpoint, id: u32) -> Option<Mapping> {
        let every_port = |protocol| Endpoint::new(protocol, external.address, raw::Port::ANY);
        let with_id = |key| self.maps.mappings.get(&key).ok().filter(|it| it.id.get() == id);
        let keys = [external, every_port(external.protocol), every_port(ANY_PROTOCOL)];
        keys.into_iter().find_map(with_id).or_else(|| with_id(self.prefixes.range_over(external)?))
    }

    /// The claim on an external port or on the range that begins there, and what has passed in its sessions that are gone.
    pub fn claim_on(
        &self,
        protocol: Protocol,
        external: SocketAddr,
        extent: Extent,
    ) -> Option<(Claim, Count)> {
        let tag = if matches!(extent, Extent::Range(_)) { Endpoint::RANGE } else { 0 };
        let mapping = self.maps.mappings.get(&ipv4_endpoint(protocol, external)?.tagged(tag)).ok()?;
        Some((Claim(mapping.id.get(), mapping.internal.address.0), (&mapping.past).into()))
    }

    /// Visits the count of each of a few hundred flows, and returns where the next ones are.
    pub fn count_flows(
        &self,
        from: Cursor,
        mut visit: impl FnMut(Claim, Count),
    ) -> io::Result<Option<Cursor>> {
        let batch = self.maps.flows.batch(from)?;
        for (key, flow) in &batch.entries {
            let host = if key.is_outbound() { key.near.address } else { flow.address };
            visit(Claim(flow.mapping, host.0), (&flow.traffic).into());
        }
        Ok(batch.next)
    }

    /// What has passed in one session, in both directions.
    pub fn count_session(
        &self,
        protocol: Protocol,
        external: SocketAddr,
        remote: SocketAddr,
    ) -> Option<Count> {
        let (near, remote) = (ipv4_endpoint(protocol, external)?, ipv4_endpoint(protocol, remote)?);
        let key = FlowKey {
            near,
            remote_address: remote.address,
            remote_port: remote.port,
            direction: Direction::INBOUND,
        };
        let inbound = self.maps.flows.get(&key).ok()?;
        let mut count = Count::from(&inbound.traffic);
        count += (&self.twin_of(&key, &inbound)?.traffic).into();
        Some(count)
    }
}

pub(super) fn ipv4_endpoint(protocol: Protocol, endpoint: SocketAddr) -> Option<Endpoint> {
    let SocketAddr::V4(at) = endpoint else { return None };
    Some(Endpoint::new(protocol.0, (*at.ip()).into(), raw::Port::new(at.port())))
}
