//! The `[wan]` section, and the translation and the transport that `wan.mode` names.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use ipnet::{Ipv4AddrRange, Ipv4Net};
use serde::Deserialize;

use super::AftrLocation;
use super::values::{self, keywords};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wan {
    #[serde(deserialize_with = "values::interface")]
    pub interface: String,
    /// Only names a pair. Decide by [`Self::translation`] or [`Self::transport`].
    pub mode: WanMode,
    pub aftr: Option<AftrLocation>,
    /// The pool. Without it, the interface's address is the external one.
    #[serde(deserialize_with = "super::carrier::prefixes")]
    pub addresses: Vec<Ipv4Net>,
    #[serde(deserialize_with = "values::port_range")]
    pub ports: RangeInclusive<u16>,
}

impl Default for Wan {
    fn default() -> Self {
        Self {
            interface: String::new(),
            mode: WanMode::default(),
            aftr: None,
            addresses: Vec::new(),
            ports: 1024..=65535,
        }
    }
}

keywords!(WanMode { Nat44 = "nat44", Routed = "routed", B4 = "b4" });

/// What an uplink does to the addresses and ports of an IPv4 packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Translation {
    Nat44,
    /// Packets keep their internal addresses, so only the next NAT has ports to give (RFC 6970 §5.4).
    None,
}

/// How an uplink carries an IPv4 packet to the next router, after any translation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// As IPv4, on the link itself.
    Native,
    /// Inside IPv6, to the AFTR that `wan.aftr` names (RFC 6333).
    Tunnel,
}

impl WanMode {
    fn pair(self) -> (Translation, Transport) {
        match self {
            Self::Nat44 => (Translation::Nat44, Transport::Native),
            Self::Routed => (Translation::None, Transport::Native),
            Self::B4 => (Translation::None, Transport::Tunnel),
        }
    }
}

impl Wan {
    pub fn translation(&self) -> Translation {
        self.mode.pair().0
    }

    pub fn transport(&self) -> Transport {
        self.mode.pair().1
    }

    /// Whether IPv4 packets are translated or tunnelled. If neither, the kernel's own routing does it all.
    pub fn changes_packets(&self) -> bool {
        self.mode.pair() != (Translation::None, Transport::Native)
    }

    /// Every address of `wan.addresses`, in the file's order.
    pub fn pool(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.addresses.iter().flat_map(|net| Ipv4AddrRange::new(net.network(), net.broadcast()))
    }
}
