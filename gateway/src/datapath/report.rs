//! What the data path has done, for `portgate status`.

use std::collections::BTreeMap;
use std::fmt;

use gateway_common::counters::{COUNTERS, Counter, DropReason};
use serde::{Deserialize, Serialize};

use super::clsact::Obstruction;
use super::floods::Flood;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The WAN, then the LANs.
    pub interfaces: Vec<Interface>,
    pub packets: Packets,
    pub traffic: Traffic,
    /// By reason; only those that have occurred.
    pub drops: BTreeMap<String, u64>,
    /// Includes those that have expired since the last sweep, and connections that were cut.
    pub sessions: u64,
    /// Those of the sessions that were opened from outside.
    #[serde(default)]
    pub visitors: u64,
    /// How many sessions have given way to new ones before their time.
    #[serde(default)]
    pub sessions_given_way: u64,
    /// How many sessions have begun on a port that another endpoint has.
    #[serde(default)]
    pub sessions_on_shared_ports: u64,
    /// A new flow has been dropped for a full table, and no session has given way since.
    #[serde(default)]
    pub nothing_gives_way: bool,
    /// Those of the last minute, the largest first.
    #[serde(default)]
    pub floods: Vec<Flood>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    /// The earliest hook that translates what arrives here.
    pub hook: TranslatingHook,
    /// Why that is not XDP.
    pub reason: Option<String>,
    /// The fastest path of any of its ports.
    #[serde(default)]
    pub path: Path,
    /// The devices by which its packets come in: those under a bridge, a VLAN or a bond, or else the interface itself.
    #[serde(default)]
    pub ports: Vec<Port>,
    /// The IP packets that have come in since the daemon loaded its programs.
    #[serde(default)]
    pub packets: Shares,
    /// Many packets have lately passed its path by, and none has taken it.
    #[serde(default)]
    pub carries_nothing: bool,
    /// What keeps portgate's programs from it.
    #[serde(default)]
    pub obstruction: Option<Obstruction>,
}

impl Interface {
    /// One that has no programs: it is absent, unless something obstructs them.
    pub(super) fn unhooked(name: &str, obstruction: Option<&Obstruction>) -> Self {
        Self {
            name: name.into(),
            reason: Some(obstruction.map_or_else(|| format!("{name} is absent"), |it| it.cause.clone())),
            obstruction: obstruction.cloned(),
            ..Self::default()
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Port {
    pub name: String,
    pub path: Path,
    /// Why that is not XDP, or why nothing comes in by the port for now.
    pub reason: Option<String>,
    pub xdp_packets: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TranslatingHook {
    Xdp,
    #[default]
    Tc,
}

impl fmt::Display for TranslatingHook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Xdp { "xdp" } else { "tc" })
    }
}

/// The names are those of `datapath.mode`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Path {
    Xdp,
    TcFast,
    /// The slow path alone.
    #[default]
    Tc,
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Xdp => "xdp",
            Self::TcFast => "tc-fast",
            Self::Tc => "tc",
        })
    }
}

/// How many packets each path has taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shares {
    pub xdp: u64,
    pub tc_fast: u64,
    pub slow: u64,
}

/// How many packets each hook has translated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packets {
    pub xdp: u64,
    pub tc: u64,
    /// The fast path's part of `tc`.
    #[serde(default)]
    pub tc_fast: u64,
}

impl Packets {
    pub fn slow(&self) -> u64 {
        self.tc.wrapping_sub(self.tc_fast)
    }
}

/// Everything that has crossed the WAN, at either hook.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub packets_sent: u64,
    pub packets_received: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

impl Report {
    pub(super) fn new(per_cpu: &[[u64; COUNTERS]]) -> Self {
        let sum = |index: usize| per_cpu.iter().fold(0, |sum: u64, cpu| sum.wrapping_add(cpu[index]));
        let count = |counter: Counter| sum(counter as usize);
        let tc_fast = count(Counter::TranslatedByTcFast);
        let drops = DropReason::ALL.iter().map(|reason| (reason.name().to_owned(), sum(reason.index())));
        Self {
            packets: Packets {
                xdp: count(Counter::TranslatedByXdp),
                tc: count(Counter::TranslatedByTc).wrapping_add(tc_fast),
                tc_fast,
            },
            traffic: Traffic {
                packets_sent: count(Counter::PacketsSent),
                packets_received: count(Counter::PacketsReceived),
                bytes_sent: count(Counter::BytesSent),
                bytes_received: count(Counter::BytesReceived),
            },
            drops: drops.filter(|&(_, count)| count > 0).collect(),
            sessions_given_way: count(Counter::SessionsGivenWay),
            sessions_on_shared_ports: count(Counter::SessionsOnSharedPorts),
            ..Self::default()
        }
    }
}
