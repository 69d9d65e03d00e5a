//! The stored form of a mapping, as JSON.
//!
//! These types are the format. They repeat the table's so that a change there cannot alter what is on
//! disk: a new field needs a default here, and anything else a new format version with a migration.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::clock::{Moment, Timeline};
use crate::net::{Filter, Host, Internal, Nonce, Port, Protocol, UplinkId};
use crate::table::{
    Epoch, Extent, Lease, Mapping, MappingId, Owner, PcpData, Record, Suggestion, Target, UpnpData,
    UpstreamHalf,
};
use crate::wire::pcp::UnknownOption;

#[derive(Serialize, Deserialize)]
struct StoredMapping {
    live: bool,
    protocol: u8,
    internal: SocketAddr,
    tunnel: Option<Ipv6Addr>,
    external: SocketAddr,
    ports: NonZeroU16,
    remote: Option<SocketAddr>,
    owner: StoredOwner,
    description: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    client_name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    remote_host_name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ignored_port: Option<u16>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    parity: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    added: bool,
    /// `ports` are those of a range.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    range: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    chosen_address: bool,
    /// The uplink's place, unless that is the first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    uplink: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    embedded_remote: Option<SocketAddr>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unknown_options: Vec<(u8, Vec<u8>)>,
    filters: Vec<(IpNet, Option<u16>)>,
    enabled: bool,
    expires: Option<Moment>,
    upstream: Option<StoredHalf>,
    /// Those of a joint mapping. The fields above have the first one's owner and description, and the last one's end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    leases: Vec<StoredLease>,
}

#[derive(Serialize, Deserialize)]
struct StoredLease {
    owner: StoredOwner,
    description: String,
    expires: Option<Moment>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredOwner {
    Upnp,
    Pcp { nonce: [u8; 12], client: SocketAddr, prefer_failure: bool },
    NatPmp,
    Static,
}

impl StoredOwner {
    fn new(owner: &Owner) -> Self {
        match *owner {
            Owner::Upnp(_) => Self::Upnp,
            Owner::Pcp(PcpData { nonce, client, prefer_failure, .. }) => {
                Self::Pcp { nonce: nonce.0, client, prefer_failure }
            }
            Owner::NatPmp => Self::NatPmp,
            Owner::Configured | Owner::Added => Self::Static,
        }
    }
}

impl StoredLease {
    /// `first` is the mapping's owner, of which the record has more to say than a lease does.
    fn restore(self, first: &Owner, timeline: Timeline) -> Option<Lease> {
        let owner = match self.owner {
            StoredOwner::Upnp => Owner::UPNP,
            StoredOwner::Pcp { nonce, client, prefer_failure } => {
                Owner::Pcp(PcpData { prefer_failure, ..PcpData::new(Nonce(nonce), client) })
            }
            StoredOwner::NatPmp => Owner::NatPmp,
            StoredOwner::Static => return None,
        };
        Some(Lease {
            owner: if owner.mechanism() == first.mechanism() { first.clone() } else { owner },
            description: self.description,
            expires: self.expires.map(|moment| timeline.instant(moment)),
        })
    }
}

#[derive(Serialize, Deserialize)]
struct StoredHalf {
    nonce: Option<[u8; 12]>,
    #[serde(rename = "wished_address")]
    suggested_address: Option<IpAddr>,
    #[serde(rename = "wished_port")]
    suggested_port: Option<u16>,
    exact: bool,
    public: Option<SocketAddr>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredEpoch {
    began: Moment,
    address: Option<IpAddr>,
}

impl StoredEpoch {
    pub fn new(epoch: Epoch, timeline: Timeline) -> Self {
        Self { began: timeline.moment(epoch.began), address: epoch.address }
    }

    pub fn restore(self, timeline: Timeline) -> Epoch {
        Epoch { began: timeline.instant(self.began), address: self.address }
    }
}

pub fn encode(record: &Record, timeline: Timeline) -> serde_json::Result<Vec<u8>> {
    let Record { mapping, live } = record;
    let (upnp, pcp) = (mapping.owner.upnp(), mapping.owner.pcp());
    let leases = if mapping.joint.is_some() { mapping.leases() } else { Vec::new() };
    serde_json::to_vec(&StoredMapping {
        live: *live,
        protocol: mapping.protocol.0,
        internal: SocketAddr::new(mapping.internal.host.address, mapping.internal.port.0),
        tunnel: mapping.internal.host.tunnel,
        external: mapping.external(),
        ports: mapping.extent.width(),
        remote: mapping.remote(),
        owner: StoredOwner::new(&mapping.owner),
        description: mapping.description.clone(),
        client_name: upnp.and_then(|it| it.client_name.clone()),
        remote_host_name: upnp.and_then(|it| it.remote_host_name.clone()),
        ignored_port: upnp.and_then(|it| it.ignored_port).map(|port| port.0),
        parity: pcp.is_some_and(|it| it.parity),
        added: mapping.owner == Owner::Added,
        range: matches!(mapping.extent, Extent::Range(_)),
        chosen_address: mapping.has_chosen_address,
        uplink: Some(mapping.uplink()).filter(|&it| it != UplinkId::FIRST).map(UplinkId::place),
        embedded_remote: pcp.and_then(|it| it.embedded_remote),
        unknown_options: mapping
            .owner
            .unknown_options()
            .iter()
            .map(|it| (it.code, it.data.clone()))
            .collect(),
        filters: mapping
            .filters
            .iter()
            .map(|filter| (filter.prefix, filter.port.map(|port| port.0)))
            .collect(),
        enabled: mapping.enabled,
        expires: mapping.expires.map(|at| timeline.moment(at)),
        upstream: mapping.upstream.map(|half| StoredHalf {
            nonce: half.nonce.map(|nonce| nonce.0),
            suggested_address: half.suggestion.address,
            suggested_port: half.suggestion.port.map(|port| port.0),
            exact: half.suggestion.exact,
            public: half.public,
        }),
        leases: leases
            .into_iter()
            .map(|Lease { owner, description, expires }| StoredLease {
                owner: StoredOwner::new(&owner),
                description,
                expires: expires.map(|at| timeline.moment(at)),
            })
            .collect(),
    })
}

pub fn decode(id: MappingId, bytes: &[u8], timeline: Timeline) -> serde_json::Result<Record> {
    let stored: StoredMapping = serde_json::from_slice(bytes)?;
    let internal = Internal {
        host: Host { tunnel: stored.tunnel, address: stored.internal.ip() },
        port: Port(stored.internal.port()),
    };
    let uplink = UplinkId::at(stored.uplink.unwrap_or(0).into());
    let mapping = Mapping {
        id,
        protocol: Protocol(stored.protocol),
        internal,
        target: target_of(internal, stored.external, uplink),
        has_chosen_address: stored.chosen_address,
        outer_address: None,
        extent: match stored.remote {
            Some(remote) => Extent::Peer(remote),
            None if internal.port == Port::ALL => Extent::AllPorts,
            None if stored.range => Extent::Range(stored.ports),
            None => Extent::Ports(stored.ports),
        },
        owner: match stored.owner {
            StoredOwner::Upnp => Owner::Upnp(UpnpData {
                client_name: stored.client_name,
                remote_host_name: stored.remote_host_name,
                ignored_port: stored.ignored_port.map(Port),
            }),
            StoredOwner::Pcp { nonce, client, prefer_failure } => Owner::Pcp(PcpData {
                prefer_failure,
                parity: stored.parity,
                embedded_remote: stored.embedded_remote,
                unknown_options: stored
                    .unknown_options
                    .into_iter()
                    .map(|(code, data)| UnknownOption { code, data })
                    .collect(),
                ..PcpData::new(Nonce(nonce), client)
            }),
            StoredOwner::NatPmp => Owner::NatPmp,
            StoredOwner::Static if stored.added => Owner::Added,
            StoredOwner::Static => Owner::Configured,
        },
        description: stored.description,
        filters: stored
            .filters
            .into_iter()
            .map(|(prefix, port)| Filter { prefix, port: port.map(Port) })
            .collect(),
        enabled: stored.enabled,
        expires: stored.expires.map(|moment| timeline.instant(moment)),
        joint: None,
        upstream: stored.upstream.map(|half| UpstreamHalf {
            uplink,
            nonce: half.nonce.map(Nonce),
            suggestion: Suggestion {
                address: half.suggested_address,
                port: half.suggested_port.map(Port),
                exact: half.exact,
            },
            public: half.public,
        }),
    };
    let leases = stored.leases.into_iter().filter_map(|lease| lease.restore(&mapping.owner, timeline));
    let mapping = mapping.with_leases(leases.collect()).unwrap_or(mapping);
    Ok(Record { mapping, live: stored.live })
}

/// Format 1 has no field for a mapping's kind, and tells it by the external endpoint.
fn target_of(internal: Internal, external: SocketAddr, uplink: UplinkId) -> Target {
    match external {
        SocketAddr::V6(_) => Target::Pinhole,
        // A B4 may give its hosts any address, the external one included.
        _ if Host::from(external.ip()) == internal.host => Target::Untranslated,
        SocketAddr::V4(external) => Target::Nat { uplink, external },
    }
}
