//! What the status says of a public address: who has told it, and what each STUN server answers.

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::{Status, UplinkStatus};

/// Where an uplink's public address comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PublicSource {
    /// It is the external address.
    Interface,
    /// The next NAT reports it, and grants each port.
    Upstream,
    Configuration,
    Stun,
}

/// How the last turn of one STUN server ended. Before its first there is neither an address nor an error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StunStatus {
    pub server: String,
    pub address: Option<Ipv4Addr>,
    /// The request came from another port than it left with, as it never does through a one-to-one NAT.
    pub port_changed: bool,
    pub error: Option<String>,
}

impl fmt::Display for StunStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the STUN server {} ", self.server)?;
        match (self.address, &self.error) {
            (Some(address), _) if self.port_changed => write!(f, "sees {address}, with another port"),
            (Some(address), _) => write!(f, "sees {address}"),
            (None, Some(error)) => f.write_str(error),
            (None, None) => f.write_str("has yet to answer"),
        }
    }
}

impl UplinkStatus {
    /// Whether the public address is an outer one, on which nobody has granted any port.
    pub fn has_outer_address(&self) -> bool {
        matches!(self.public_source, Some(PublicSource::Configuration | PublicSource::Stun))
    }

    /// Where an outer address comes from, in a few words.
    pub fn outer_origin(&self) -> Option<&'static str> {
        match self.public_source? {
            PublicSource::Configuration => Some("configured"),
            PublicSource::Stun if self.stun.iter().any(|it| it.address.is_some()) => Some("from STUN"),
            PublicSource::Stun => Some("STUN's last answer, which may be out of date"),
            PublicSource::Interface | PublicSource::Upstream => None,
        }
    }

    /// The configured `public_address`, if the next NAT's word stands in its place.
    pub fn overridden_address(&self) -> Option<Ipv4Addr> {
        let is_upstreams = self.public_source == Some(PublicSource::Upstream);
        self.configured_public_address.filter(|&it| is_upstreams && self.public_address != Some(it.into()))
    }
}

impl Status {
    /// `None` from a daemon that is older than `[[uplink]]`.
    pub fn active_uplink(&self) -> Option<&UplinkStatus> {
        self.uplinks.iter().find(|it| it.active)
    }
}
