//! The `[wan]` section, and the translation and the transport that `wan.mode` names.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

pub use gateway_common::uplink::{Translation, Transport};
use ipnet::{Ipv4AddrRange, Ipv4Net};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::values::{self, keywords};
use super::{AftrLocation, StunServer};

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
    /// If the interface has this address, it is the external one too.
    #[serde(deserialize_with = "address")]
    pub public_address: Option<Ipv4Addr>,
    pub stun: Vec<StunServer>,
}

/// How an uplink knows its *outer address*: the one that a one-to-one NAT above gives it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OuterSource {
    #[default]
    None,
    Configured(Ipv4Addr),
    Stun,
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Ipv4Addr>, D::Error> {
    let text = values::text(deserializer, "an IPv4 address")?;
    let refused = |_| D::Error::custom(format!("`{text}` is not one IPv4 address, such as 203.0.113.1"));
    text.parse().map(Some).map_err(refused)
}

impl Default for Wan {
    fn default() -> Self {
        Self {
            interface: String::new(),
            mode: WanMode::default(),
            aftr: None,
            addresses: Vec::new(),
            ports: 1024..=65535,
            public_address: None,
            stun: Vec::new(),
        }
    }
}

keywords!(WanMode { Nat44 = "nat44", Routed = "routed", B4 = "b4" });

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

    pub fn outer_source(&self) -> OuterSource {
        match self.public_address {
            Some(address) => OuterSource::Configured(address),
            None if self.stun.is_empty() => OuterSource::None,
            None => OuterSource::Stun,
        }
    }

    /// Every address of `wan.addresses`, in the file's order.
    pub fn pool(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.addresses.iter().flat_map(|net| Ipv4AddrRange::new(net.network(), net.broadcast()))
    }
}
