//! What the data path has done, for `portgate status`.

use std::collections::BTreeMap;
use std::fmt;

use gateway_common::counters::{COUNTERS, Counter, DropReason};
use serde::{Deserialize, Serialize};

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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    /// The earliest hook that translates what arrives here.
    pub hook: Path,
    /// Why that is not XDP.
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Path {
    Xdp,
    Tc,
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Xdp => "xdp",
            Self::Tc => "tc",
        })
    }
}

/// How many packets each hook has translated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packets {
    pub xdp: u64,
    pub tc: u64,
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
    pub(super) fn new(interfaces: Vec<Interface>, per_cpu: &[[u64; COUNTERS]]) -> Self {
        let sum = |index: usize| per_cpu.iter().fold(0, |sum: u64, cpu| sum.wrapping_add(cpu[index]));
        let count = |counter: Counter| sum(counter as usize);
        let drops = DropReason::ALL.iter().map(|reason| (reason.name().to_owned(), sum(reason.index())));
        Self {
            interfaces,
            packets: Packets { xdp: count(Counter::TranslatedByXdp), tc: count(Counter::TranslatedByTc) },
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
