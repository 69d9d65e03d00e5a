//! The file's keys and their defaults. docs/configuration.md describes each.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub state_dir: PathBuf,
    pub run_dir: PathBuf,
    pub pin_dir: PathBuf,
    pub wan: Wan,
    pub lan: Lan,
    pub datapath: Datapath,
    pub nat: Nat,
    pub policy: Policy,
    pub pcp: Pcp,
    pub upnp: Upnp,
    pub upstream: Upstream,
}

impl Config {
    /// The defaults, for a gateway between these interfaces.
    pub fn new(wan: &str, lans: &[&str]) -> Self {
        Self {
            state_dir: "/var/lib/portgate".into(),
            run_dir: "/run/portgate".into(),
            pin_dir: "/sys/fs/bpf/portgate".into(),
            wan: Wan { interface: wan.into(), ports: 1024..=65535 },
            lan: Lan { interfaces: lans.iter().map(|&name| name.into()).collect() },
            datapath: Datapath { mode: DatapathMode::Auto },
            nat: Nat {
                filtering: Filtering::AddressDependent,
                max_sessions: 262_144,
                udp_timeout: Duration::from_secs(300),
                tcp_timeout: Duration::from_secs(7440),
                tcp_transitory_timeout: Duration::from_secs(240),
                icmp_timeout: Duration::from_secs(60),
            },
            policy: Policy { mappings_per_subscriber: 256 },
            pcp: Pcp {
                enabled: true,
                min_lifetime: Duration::from_secs(120),
                max_lifetime: Duration::from_secs(86_400),
            },
            upnp: Upnp { enabled: true, port: 5000, igd: IgdVersion::Auto },
            upstream: Upstream { mode: UpstreamMode::Auto, servers: Vec::new() },
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Wan {
    pub interface: String,
    pub ports: RangeInclusive<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lan {
    pub interfaces: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Datapath {
    pub mode: DatapathMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatapathMode {
    Auto,
    Xdp,
    Tc,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Nat {
    pub filtering: Filtering,
    pub max_sessions: u32,
    pub udp_timeout: Duration,
    pub tcp_timeout: Duration,
    pub tcp_transitory_timeout: Duration,
    pub icmp_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filtering {
    EndpointIndependent,
    AddressDependent,
    AddressAndPortDependent,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub mappings_per_subscriber: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pcp {
    pub enabled: bool,
    pub min_lifetime: Duration,
    pub max_lifetime: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upnp {
    pub enabled: bool,
    pub port: u16,
    pub igd: IgdVersion,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IgdVersion {
    Auto,
    V1,
    V2,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub mode: UpstreamMode,
    pub servers: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpstreamMode {
    Auto,
    Off,
    Required,
}
