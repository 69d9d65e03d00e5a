//! What the log says. Each line of its files is one [`Line`] in JSON.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};

use serde::{Deserialize, Serialize};

use super::Time;
use crate::table::{Mapping, PortUse};

/// Raised when a reader of the former format would misread a line. New fields need no new format.
pub const FORMAT: u32 = 1;

/// A subscriber's hold on consecutive external ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tenure {
    pub address: Ipv4Addr,
    /// The first and the last.
    pub ports: (u16, u16),
    pub subscriber: IpAddr,
    #[serde(flatten)]
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Kind {
    /// Of every protocol.
    Block,
    /// `internal` belongs to the first port.
    Mapping { protocol: u8, internal: SocketAddr },
}

impl Tenure {
    /// `None` for a mapping that holds no port of this gateway's.
    pub fn of(mapping: &Mapping) -> Option<Self> {
        mapping.port_use().map(Self::from)
    }

    pub fn covers(&self, external: SocketAddrV4) -> bool {
        self.address == *external.ip() && (self.ports.0..=self.ports.1).contains(&external.port())
    }
}

impl From<PortUse> for Tenure {
    fn from(PortUse { protocol, internal, external, last_port }: PortUse) -> Self {
        Self {
            address: *external.ip(),
            ports: (external.port(), last_port),
            subscriber: internal.host.subscriber().0,
            kind: Kind::Mapping { protocol: protocol.0, internal: internal.endpoint() },
        }
    }
}

/// A tenure begins or ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub begins: bool,
    pub stamp: Stamp,
    pub tenure: Tenure,
}

impl Event {
    pub fn new(begins: bool, time: Time, tenure: Tenure) -> Self {
        Self { begins, stamp: Stamp { time, after: None }, tenure }
    }
}

/// When something happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub time: Time,
    /// Set if it was only found at `time`, and happened at some moment since this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<Time>,
}

impl Stamp {
    pub fn earliest(self) -> Time {
        self.after.unwrap_or(self.time)
    }
}

/// A time of which records are missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    pub after: Time,
    pub time: Time,
    /// `None` if nobody was there to count, as in a power cut.
    pub lost: Option<u64>,
}

/// All that is held at one time. It mends what the events have missed.
pub struct Census {
    pub time: Time,
    pub held: Vec<Tenure>,
    /// Until when no event was missed; `None` for the end of the last run.
    pub after: Option<Time>,
    /// How many were missed since; `None` if the kernel's state, and so its count, has gone.
    pub lost: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(flatten)]
    pub stamp: Stamp,
    #[serde(flatten)]
    pub tenure: Tenure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Line {
    /// The first line of a file, in every format.
    Header {
        format: u32,
    },
    Began(Entry),
    Ended(Entry),
    /// Repeats a beginning, so that a file needs no older one.
    Held(Entry),
    /// What no `Held` line has named since the last checkpoint is held no more.
    Checkpoint {
        time: Time,
    },
    Gap(Gap),
    Stopped {
        time: Time,
    },
}

impl Line {
    /// The time up to which this line shows the log to have been kept.
    pub fn time(&self) -> Option<Time> {
        match *self {
            Self::Header { .. } | Self::Held(_) => None,
            Self::Began(entry) | Self::Ended(entry) => Some(entry.stamp.time),
            Self::Checkpoint { time } | Self::Gap(Gap { time, .. }) | Self::Stopped { time } => Some(time),
        }
    }
}

impl From<Event> for Line {
    fn from(Event { begins, stamp, tenure }: Event) -> Self {
        if begins { Self::Began(Entry { stamp, tenure }) } else { Self::Ended(Entry { stamp, tenure }) }
    }
}
