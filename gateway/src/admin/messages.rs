//! The control socket's messages, which are also what `--json` prints. Fields are only ever added.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::datapath::Report;
use crate::net::Tunnel;
use crate::table::{Mapping, Owner};

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "query", rename_all = "snake_case")]
pub enum Query {
    Status,
    Mappings,
    Forget {
        address: IpAddr,
    },
    /// The servers in [`dhcp`](super::dhcp) have changed.
    RereadDhcp,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Forgotten {
    pub address: IpAddr,
    pub mappings: Vec<MappingRow>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub public_address: Option<IpAddr>,
    pub external_address: Option<IpAddr>,
    pub upstream: UpstreamStatus,
    /// A control point or one of its timers has ended the WAN connection, and nothing is forwarded.
    #[serde(default)]
    pub terminated: bool,
    /// Why the store takes no writes, while it does not.
    #[serde(default)]
    pub store_error: Option<String>,
    /// The configured interfaces that do not exist, and that the daemon waits for.
    #[serde(default)]
    pub absent_interfaces: Vec<String>,
    #[serde(default)]
    pub reloads: Reloads,
    pub epoch: u32,
    pub mappings: usize,
    /// How many of the mappings are pinholes.
    #[serde(default)]
    pub pinholes: usize,
    /// A B4's own end of its tunnel, and the AFTR's.
    #[serde(default)]
    pub tunnel: Option<Tunnel>,
    #[serde(flatten)]
    pub datapath: Report,
    /// By service, then by reason.
    pub refusals: BTreeMap<String, BTreeMap<String, u64>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reloads {
    /// Those that have ended, well or not.
    pub count: u64,
    /// Why the last one failed.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UpstreamStatus {
    pub state: UpstreamState,
    pub server: Option<IpAddr>,
    pub source: Option<ServerSource>,
}

/// Where the upstream server's address came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ServerSource {
    Configuration,
    Dhcp,
    Router,
    Aftr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UpstreamState {
    #[default]
    Off,
    /// The WAN address is public.
    NotNeeded,
    /// No server has answered yet.
    Searching,
    Relaying,
    /// The server has stopped answering.
    Silent,
    /// The server relays to this gateway.
    Loop,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MappingRow {
    pub protocol: String,
    pub internal: String,
    pub external: SocketAddr,
    pub public: SocketAddr,
    pub source: String,
    pub description: String,
    pub expires_in: Option<u64>,
    pub enabled: bool,
    /// The admitted remote peers, as `prefix` or `prefix:port`; empty admits all.
    pub filters: Vec<String>,
    /// Consecutive ports, from those named up.
    pub ports: u16,
    /// The remote peer of a mapping made by PEER.
    pub remote: Option<SocketAddr>,
    /// The B4 that the internal host is behind.
    #[serde(default)]
    pub tunnel: Option<Ipv6Addr>,
    /// An opening in the IPv6 firewall, with no translation.
    #[serde(default)]
    pub pinhole: bool,
}

impl MappingRow {
    pub fn new(mapping: &Mapping, now: Instant) -> Self {
        let source = match mapping.owner {
            Owner::Upnp => "upnp",
            Owner::Pcp(_) => "pcp",
            Owner::NatPmp => "natpmp",
            Owner::Static => "static",
        };
        Self {
            protocol: mapping.protocol.to_string(),
            internal: mapping.internal.to_string(),
            external: mapping.external,
            public: mapping.public(),
            source: source.to_owned(),
            description: mapping.description.clone(),
            expires_in: mapping.remaining(now).map(|left| left.as_secs()),
            enabled: mapping.enabled,
            ports: mapping.ports.get(),
            remote: mapping.remote,
            tunnel: mapping.internal.host.tunnel,
            pinhole: mapping.is_pinhole(),
            filters: mapping.filters.iter().map(ToString::to_string).collect(),
        }
    }
}
