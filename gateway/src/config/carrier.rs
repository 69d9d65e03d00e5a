//! The pool of external addresses, and the `[carrier]` section that divides its ports.

use std::num::NonZeroU16;
use std::ops::RangeInclusive;

use gateway_common::pool::{Division, MAX_BLOCKS_PER_SUBSCRIBER};
use ipnet::{IpNet, Ipv4Net};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::checks::{Fault, require};
use super::wan::Translation;
use super::{Config, values};
use crate::net::is_host;

const MAX_POOL_ADDRESSES: u64 = 1 << 16;
const SMALLEST_BLOCK: u16 = 16;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Carrier {
    /// Without the key, subscribers share all ports of their address.
    pub port_block: Option<NonZeroU16>,
    pub blocks_per_subscriber: u8,
    /// The subscribers whose first block follows from their address (RFC 7422).
    #[serde(deserialize_with = "prefix")]
    pub deterministic: Option<Ipv4Net>,
    /// The bound of the port log. Without the key, only a gateway with a pool keeps one.
    pub log_megabytes: Option<u32>,
    #[serde(deserialize_with = "values::collector")]
    pub ipfix: Option<std::net::SocketAddr>,
}

impl Default for Carrier {
    fn default() -> Self {
        Self {
            port_block: None,
            blocks_per_subscriber: 4,
            deterministic: None,
            log_megabytes: None,
            ipfix: None,
        }
    }
}

pub fn prefixes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Ipv4Net>, D::Error> {
    values::prefixes(deserializer)?.into_iter().map(ipv4).collect::<Result<_, _>>().map_err(D::Error::custom)
}

fn prefix<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Ipv4Net>, D::Error> {
    let text = values::text(deserializer, "an IPv4 prefix")?;
    values::parse_prefix(&text).and_then(ipv4).map(Some).map_err(D::Error::custom)
}

fn ipv4(prefix: IpNet) -> Result<Ipv4Net, String> {
    if let IpNet::V4(prefix) = prefix { Ok(prefix.trunc()) } else { Err(format!("{prefix} is not IPv4")) }
}

fn size(prefix: &Ipv4Net) -> u64 {
    1 << (32 - prefix.prefix_len())
}

pub(super) fn overlap(a: &Ipv4Net, b: &Ipv4Net) -> Option<Ipv4Net> {
    (a.contains(b) || b.contains(a)).then_some(if a.prefix_len() > b.prefix_len() { *a } else { *b })
}

impl Config {
    /// Whether subscribers are given their own address or ports.
    pub fn has_pool(&self) -> bool {
        !self.wan.addresses.is_empty() || self.carrier.port_block.is_some()
    }

    /// The bound of the port log's files; zero keeps none.
    pub(crate) fn log_megabytes(&self) -> u32 {
        self.carrier.log_megabytes.unwrap_or(if self.has_pool() { 1000 } else { 0 })
    }

    /// Whether each external port must have one subscriber at a time, so that `whois` has one answer.
    pub(crate) fn traces_ports(&self) -> bool {
        self.has_pool() || self.log_megabytes() > 0 || self.carrier.ipfix.is_some()
    }

    /// The ports of each address that are in a block, if there are blocks.
    pub(crate) fn block_ports(&self) -> Option<RangeInclusive<u16>> {
        let left_over = self.wan.ports.len() % usize::from(self.carrier.port_block?.get());
        Some(*self.wan.ports.start()..=self.wan.ports.end() - left_over as u16)
    }

    pub(crate) fn division(&self) -> Division {
        let addresses = self.wan.addresses.iter().map(size).sum::<u64>() as u32;
        let block_len = self.carrier.port_block.map_or(0, |len| len.get().into());
        let fixed = self.carrier.deterministic.map_or(0, |range| size(&range).try_into().unwrap_or(u32::MAX));
        let lowest = self.wan.addresses.iter().map(|net| net.network().to_bits()).min().unwrap_or(0);
        let highest = self.wan.addresses.iter().map(|net| net.broadcast().to_bits()).max();
        Division {
            addresses,
            lowest,
            span: highest.map_or(0, |highest| (highest - lowest).saturating_add(1)),
            first_port: self.block_ports().map_or(0, |ports| (*ports.start()).into()),
            block_len,
            blocks_per_address: (self.wan.ports.len() as u32).checked_div(block_len).unwrap_or(0),
            blocks_per_subscriber: self.carrier.blocks_per_subscriber.into(),
            first_fixed: self.carrier.deterministic.map_or(0, |range| range.network().to_bits()),
            fixed,
            fixed_per_address: fixed.div_ceil(addresses.max(1)),
        }
    }

    pub(super) fn check_pool(&self) -> Result<(), Fault> {
        let (key, pool) = ("wan.addresses", &self.wan.addresses);
        let used = if pool.is_empty() { "carrier.port_block" } else { key };
        require(
            !self.has_pool() || self.wan.translation() == Translation::Nat44,
            used,
            "has no use in a wan.mode without a NAT",
        )?;
        let total: u64 = pool.iter().map(size).sum();
        require(
            total <= MAX_POOL_ADDRESSES,
            key,
            format_args!("has {total} addresses, and at most {MAX_POOL_ADDRESSES} fit"),
        )?;
        for (position, net) in pool.iter().enumerate() {
            require(
                is_host(net.network().into()) && is_host(net.broadcast().into()),
                key,
                format_args!("has {net}, which no host can have"),
            )?;
            for other in pool[..position].iter().chain(&self.carrier.deterministic) {
                if let Some(shared) = overlap(net, other) {
                    let (count, first, last) = (size(&shared), shared.network(), shared.broadcast());
                    require(
                        false,
                        key,
                        format_args!(
                            "has {net}, which overlaps {other}: they share the {count} addresses from {first} to {last}"
                        ),
                    )?;
                }
            }
        }
        self.check_blocks()
    }

    fn check_blocks(&self) -> Result<(), Fault> {
        let (carrier, ports, most) = (&self.carrier, self.wan.ports.len(), MAX_BLOCKS_PER_SUBSCRIBER);
        let quota = (1..=most).contains(&carrier.blocks_per_subscriber.into());
        require(quota, "carrier.blocks_per_subscriber", format_args!("must be from 1 to {most}"))?;
        let key = "carrier.deterministic";
        let Some(len) = carrier.port_block else {
            return require(carrier.deterministic.is_none(), key, "needs carrier.port_block, such as 512");
        };
        let fits = len.get() >= SMALLEST_BLOCK && usize::from(len.get()) <= ports;
        require(
            fits,
            "carrier.port_block",
            format_args!("must be from {SMALLEST_BLOCK} to the {ports} ports of wan.ports"),
        )?;
        let Division { addresses, blocks_per_address: each, fixed, .. } = self.division();
        let (addresses, needed) = (addresses.max(1), fixed.div_ceil(each));
        let blocks = u64::from(addresses) * u64::from(each);
        require(
            u64::from(fixed) <= blocks,
            key,
            format_args!(
                "has {fixed} subscribers, but there are {blocks} blocks: {ports} ports / {len} = {each} on each of \
                 {addresses} addresses. Give wan.addresses {needed} addresses, or lower carrier.port_block"
            ),
        )
    }
}
