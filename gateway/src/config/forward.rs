//! The `[[forward]]` tables. `portgate mappings add` describes a forward in the same terms.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use gateway_common::mapping::MAX_FILTERS;
use ipnet::Ipv4Net;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::checks::{Fault, require};
use super::values::{self, keywords};
use super::wan::Translation;
use super::{Config, parse_ports};
use crate::net::{Protocol, is_host};

/// What PCP can carry upstream (RFC 7220 §2).
pub const MAX_DESCRIPTION_LEN: usize = 1016;

/// A static mapping, or two of them for TCP and UDP.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Forward {
    pub protocol: ForwardProtocol,
    /// `None` with [`ForwardProtocol::All`] alone.
    #[serde(default, deserialize_with = "ports")]
    pub external_port: Option<RangeInclusive<u16>>,
    /// `None` stands for that of every uplink.
    #[serde(default, deserialize_with = "address")]
    pub external_address: Option<Ipv4Addr>,
    #[serde(deserialize_with = "destination")]
    pub internal: Destination,
    /// Empty admits every remote host.
    #[serde(default, deserialize_with = "peers")]
    pub from: Vec<Ipv4Net>,
    #[serde(default)]
    pub description: String,
}

keywords!(ForwardProtocol { Tcp = "tcp", Udp = "udp", Both = "tcp+udp", All = "all" });

impl ForwardProtocol {
    /// The protocol of each of its mappings.
    pub(crate) fn each(self) -> &'static [Protocol] {
        match self {
            Self::Tcp => &[Protocol::TCP],
            Self::Udp => &[Protocol::UDP],
            Self::Both => &[Protocol::TCP, Protocol::UDP],
            Self::All => &[Protocol::ALL],
        }
    }
}

/// Where a forward leads: a host, and its ports unless they are the external ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destination {
    pub address: IpAddr,
    pub first_port: Option<u16>,
    /// It only has to agree with the external range.
    pub last_port: Option<u16>,
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let host = |text: &str| match text.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
            Some(bracketed) => bracketed.parse::<Ipv6Addr>().map(IpAddr::V6).ok(),
            None => text.parse::<Ipv4Addr>().map(IpAddr::V4).ok(),
        };
        let alone = text.parse().ok().or_else(|| host(text));
        let with_ports = || {
            let (address, written) = text.rsplit_once(':')?;
            let (address, ports) = (host(address)?, parse_ports(written).ok()?);
            Some(Self {
                address,
                first_port: Some(*ports.start()),
                last_port: written.contains('-').then_some(*ports.end()),
            })
        };
        alone.map(|address| Self { address, first_port: None, last_port: None }).or_else(with_ports).ok_or_else(|| {
            format!("`{text}` is not an address, perhaps with a port, as in 192.168.1.10:22 or [2001:db8::10]:22")
        })
    }
}

fn ports<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<RangeInclusive<u16>>, D::Error> {
    values::port_range(deserializer).map(Some)
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Ipv4Addr>, D::Error> {
    let text = values::text(deserializer, "an IPv4 address")?;
    text.parse().map(Some).map_err(|_| D::Error::custom(format!("`{text}` is not an IPv4 address")))
}

fn destination<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Destination, D::Error> {
    values::text(deserializer, "a host's address, perhaps with a port")?.parse().map_err(D::Error::custom)
}

fn peers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Ipv4Net>, D::Error> {
    let peers = super::carrier::prefixes(deserializer)?;
    if peers.is_empty() {
        return Err(D::Error::custom(
            "`from` admits nobody: name a prefix, or leave the key out to admit everyone",
        ));
    }
    Ok(Ipv4Net::aggregate(&peers))
}

impl Forward {
    /// One port of every uplink, for every remote host.
    #[cfg(test)]
    pub(crate) fn of_port(protocol: ForwardProtocol, port: u16, internal: std::net::SocketAddrV4) -> Self {
        Self {
            protocol,
            external_port: Some(port..=port),
            external_address: None,
            internal: internal.to_string().parse().unwrap(),
            from: Vec::new(),
            description: String::new(),
        }
    }

    /// The external ports. Port 0 stands for all of them.
    pub(crate) fn ports(&self) -> RangeInclusive<u16> {
        self.external_port.clone().unwrap_or(0..=0)
    }

    /// The port that the first external one leads to.
    pub(crate) fn internal_port(&self) -> u16 {
        self.internal.first_port.unwrap_or(*self.ports().start())
    }

    /// What must hold of one forward. `key` gives the name of each of its keys.
    pub(crate) fn check(&self, config: &Config, key: impl Fn(&str) -> String) -> Result<(), Fault> {
        self.check_alone(&key)?;
        let is_served = self.internal.address.is_ipv4() || config.nat64.is_some();
        require(is_served, &key("internal"), "is an IPv6 host, which needs [nat64]")?;
        self.check_place(config, key)
    }

    /// The part of that which holds on any gateway.
    pub(crate) fn check_alone(&self, key: impl Fn(&str) -> String) -> Result<(), Fault> {
        let (port_key, internal_key) = (key("external_port"), key("internal"));
        let (ports, Destination { address, first_port, last_port }) = (self.ports(), self.internal);
        if self.protocol == ForwardProtocol::All {
            let problem = "has a port, but the protocol \"all\" forwards every port to the same one";
            require(self.external_port.is_none(), &port_key, problem)?;
            require(first_port.is_none(), &internal_key, problem)?;
        } else {
            require(
                self.external_port.is_some(),
                &port_key,
                "is required: a port, or a range such as \"10000-20000\"",
            )?;
            require(*ports.start() != 0, &port_key, "must not be 0")?;
            // A range leaves these two to PCP, as it leaves any port to a service of the gateway's.
            let is_pcp = self.protocol != ForwardProtocol::Tcp
                && ports.len() == 1
                && matches!(ports.start(), 5350 | 5351);
            require(!is_pcp, &port_key, "is one of PCP's own ports")?;
        }
        require(
            is_host(address) && first_port != Some(0),
            &internal_key,
            "must be a host's address and port",
        )?;
        let (count, end) = (ports.len(), usize::from(self.internal_port()) + ports.len() - 1);
        let fits = end <= u16::MAX.into() && last_port.is_none_or(|last| usize::from(last) == end);
        require(
            fits,
            &internal_key,
            format_args!("must have room for {count} ports, one for each external one"),
        )?;
        let peers = self.from.len();
        require(
            peers <= MAX_FILTERS,
            &key("from"),
            format_args!("has {peers} prefixes, and at most {MAX_FILTERS} fit"),
        )?;
        let fits = self.description.len() <= MAX_DESCRIPTION_LEN;
        require(fits, &key("description"), format_args!("must have at most {MAX_DESCRIPTION_LEN} bytes"))
    }

    fn check_place(&self, config: &Config, key: impl Fn(&str) -> String) -> Result<(), Fault> {
        let (address_key, is_whole) = (key("external_address"), self.protocol == ForwardProtocol::All);
        let has_nat = config.wans().any(|wan| wan.translation() == Translation::Nat44);
        let problem = "needs a NAT on this gateway, and wan.mode leaves that to the next one";
        require(has_nat || !is_whole, &key("protocol"), problem)?;
        if let Some(address) = self.external_address {
            require(has_nat, &address_key, problem)?;
            require(is_host(address.into()), &address_key, "must be one host's address")?;
            require(self.internal.address != address, &address_key, "is the internal address too")?;
            let exempt = config.nat.exempt_sources.iter().position(|net| net.contains(&address));
            require(exempt.is_none(), &address_key, "is among nat.exempt_sources, which are not translated")
                .map_err(|fault| fault.beside(format!("nat.exempt_sources.{}", exempt.unwrap_or(0))))?;
        }
        let is_in_pool = config.has_pool()
            && self
                .external_address
                .is_none_or(|it| config.wan.addresses.iter().any(|net| net.contains(&it)));
        let mut members = config.wans().skip(1).flat_map(|wan| &wan.addresses);
        let is_member = self.external_address.is_some_and(|it| members.any(|net| net.contains(&it)));
        require(
            !(is_whole && (is_in_pool || is_member)),
            &key("protocol"),
            "\"all\" would give one host an address that subscribers share: name an external_address outside wan.addresses \
             and uplink.addresses",
        )?;
        let ports = self.ports();
        let meets =
            |blocks: RangeInclusive<u16>| blocks.start() <= ports.end() && ports.start() <= blocks.end();
        require(
            !(is_in_pool && ports.len() > 1 && config.block_ports().is_some_and(meets)),
            &key("external_port"),
            "has ports of subscribers' blocks: move the range, or wan.ports",
        )
    }
}

/// Names ports as the file does.
pub struct Ports<'a>(pub &'a RangeInclusive<u16>);

impl fmt::Display for Ports<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.start(), self.0.end()) {
            (first, last) if first == last => write!(f, "port {first}"),
            (first, last) => write!(f, "ports {first}-{last}"),
        }
    }
}

impl Config {
    pub(super) fn check_forwards(&self) -> Result<(), Fault> {
        let key_of = |position: usize, forward: &Forward| {
            format!(
                "forward.{position}.{}",
                if forward.external_port.is_some() { "external_port" } else { "protocol" }
            )
        };
        // The ranges so far are disjoint, so only the last one that begins early enough can meet another.
        let mut taken = BTreeMap::<_, usize>::new();
        for (position, forward) in self.forward.iter().enumerate() {
            forward.check(self, |key| format!("forward.{position}.{key}"))?;
            let (ports, address) = (forward.ports(), forward.external_address);
            for &protocol in forward.protocol.each() {
                let earlier =
                    taken.range((protocol, address, 0)..=(protocol, address, *ports.end())).next_back();
                if let Some((_, &earlier)) =
                    earlier.filter(|(_, it)| self.forward[**it].ports().end() >= ports.start())
                {
                    let other = &self.forward[earlier];
                    let shared =
                        *ports.start().max(other.ports().start())..=*ports.end().min(other.ports().end());
                    let what = if protocol == Protocol::ALL {
                        "the whole address".into()
                    } else {
                        format!("{protocol} {}", Ports(&shared))
                    };
                    let problem = format_args!("is already forwarded: two tables have {what}");
                    return require(false, &key_of(position, forward), problem)
                        .map_err(|it| it.beside(key_of(earlier, other)));
                }
                taken.insert((protocol, address, *ports.start()), position);
            }
        }
        Ok(())
    }
}
