//! What `sessions --json` prints. Fields are only ever added.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::Source;
use crate::datapath::{Session, TcpState};
use crate::net::is_public;
use crate::table::{Mapping, Table};

#[derive(Debug, Serialize, Deserialize)]
pub struct SessionRow {
    pub protocol: String,
    pub internal: SocketAddr,
    /// The B4 that the internal host is behind.
    pub tunnel: Option<Ipv6Addr>,
    pub external: SocketAddr,
    /// `None` where only the next NAT knows it.
    pub public: Option<SocketAddr>,
    pub remote: SocketAddr,
    pub source: Source,
    pub state: Option<TcpState>,
    pub expires_in: u64,
    /// `None` only from a daemon of an earlier release, for the IPv6 firewall.
    pub packets_sent: Option<u64>,
    pub packets_received: Option<u64>,
    pub bytes_sent: Option<u64>,
    pub bytes_received: Option<u64>,
}

/// What `sessions delete --json` prints.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Deleted {
    pub deleted: u64,
    /// Those that match and belong to the gateway's own sockets, whose packets need no session to pass.
    pub own: u64,
}

impl SessionRow {
    pub fn new(session: &Session, table: &Table) -> Self {
        let Session { protocol, internal, external, remote, state, remaining, sent, received, .. } = *session;
        let mapping = table.view().covering(protocol, internal, external, remote);
        let unmapped = if session.is_own() { Source::Gateway } else { Source::Implicit };
        Self {
            protocol: protocol.name(),
            internal: internal.endpoint(),
            tunnel: internal.host.tunnel,
            external,
            public: public(external, mapping, table),
            remote,
            source: mapping.map_or(unmapped, |mapping| Source::from(&mapping.owner)),
            state,
            expires_in: remaining.as_secs(),
            packets_sent: Some(sent.packets),
            packets_received: Some(received.packets),
            bytes_sent: Some(sent.bytes),
            bytes_received: Some(received.bytes),
        }
    }
}

fn public(external: SocketAddr, mapping: Option<&Mapping>, table: &Table) -> Option<SocketAddr> {
    let mirror =
        mapping.and_then(|it| table.view().mirrors_of(it.id).find(|it| it.external().ip() == external.ip()));
    if let Some(mapping @ Mapping { upstream: Some(half), .. }) = mirror.or(mapping) {
        let (public, offset) = (half.public?, external.port().wrapping_sub(mapping.external().port()));
        return Some(SocketAddr::new(public.ip(), public.port().wrapping_add(offset)));
    }
    if let Some(outer) = mirror.or(mapping).and_then(|it| it.outer_address) {
        return Some(SocketAddr::new(outer, external.port()));
    }
    let mut views = table.view().uplinks().map(|uplink| table.view().on(uplink));
    let view = views.find(|view| view.external_address() == Some(external.ip())).unwrap_or(table.view());
    let has_outer = view.outer_address().is_some() && view.external_address() == Some(external.ip());
    let behind_nat =
        matches!(external.ip(), IpAddr::V4(own) if view.is_relaying() || has_outer || !is_public(own));
    (!behind_nat).then_some(external)
}
