//! Mappings on a pool of addresses, or in blocks of ports (RFC 6888).
//!
//! The kernel alone knows which address and blocks a subscriber has, and refuses a claim outside them. So
//! explicit and implicit mappings cannot disagree.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;

use ipnet::Ipv4Net;

use super::policy::AllowedPorts;
use super::{Mapping, MappingId, Refusal, Step, Table};
use crate::config::Config;
use crate::net::{Host, Internal, Port, Protocol};

/// All that decides where a mapping may be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pool {
    addresses: Vec<Ipv4Net>,
    /// The ports of all blocks, and the size of one.
    blocks: Option<(RangeInclusive<u16>, u16)>,
    deterministic: Option<Ipv4Net>,
}

impl Pool {
    pub fn of(config: &Config) -> Option<Self> {
        config.has_pool().then(|| Self {
            addresses: config.wan.addresses.clone(),
            blocks: config.block_ports().zip(config.carrier.port_block.map(u16::from)),
            deterministic: config.carrier.deterministic,
        })
    }

    /// What a client may have of the ports that the rules allow.
    pub fn narrow(&self, internal: Internal, allowed: AllowedPorts) -> Result<AllowedPorts, Refusal> {
        // RFC 6887 §11.3: every port of a shared address cannot be had.
        if internal.port == Port::ALL {
            return Err(Refusal::UnsupportedProtocol);
        }
        let allowed = match &self.blocks {
            Some((ports, _)) => allowed.within(&vec![ports.clone()]),
            None => allowed,
        };
        let is_subscriber = internal.host != Ipv4Addr::BROADCAST.into();
        if is_subscriber && allowed.len() > 0 { Ok(allowed) } else { Err(Refusal::Policy) }
    }
}

impl Table {
    /// Whether subscribers differ in their external address.
    pub fn has_several_addresses(&self) -> bool {
        let addresses = self.policy.pool.as_ref().map_or(&[][..], |pool| &pool.addresses);
        addresses.len() > 1 || addresses.iter().any(|net| net.prefix_len() < 32)
    }

    /// The public address of a client that has this one of the pool.
    pub fn public_address_for(&self, pool_address: Option<IpAddr>) -> Option<IpAddr> {
        let common = self.public_address()?;
        if self.has_several_addresses() { pool_address } else { Some(common) }
    }

    /// The mapping that `host` means by a public port. Of several addresses, it sees its own mappings alone.
    pub fn by_port_beside(&self, host: Host, protocol: Protocol, port: Port) -> Option<&Mapping> {
        let sees_all = !self.has_several_addresses();
        let mut mappings = self.index.on_public_port(protocol, port);
        mappings.find(|mapping| sees_all || mapping.internal.host.subscriber() == host.subscriber())
    }
}

impl Step<'_> {
    /// The external address for the host's mappings (RFC 6888 REQ-2).
    pub(super) fn address_for(&self, host: Host, suggested: Option<IpAddr>) -> Result<IpAddr, Refusal> {
        let common = self.table.external_address.ok_or(Refusal::NoExternalAddress)?;
        Ok(self.kernel.address_for(host, suggested)?.unwrap_or(common))
    }

    /// Claims these mappings' places in the pool again, after the kernel may have lost them. Those that must
    /// move go last, so that they take no block that another is about to ask for.
    pub(super) fn reseat(&mut self, ids: &[MappingId]) {
        if self.table.policy.pool.is_none() {
            return;
        }
        let mut displaced = Vec::new();
        for &id in ids {
            let Some(mapping) = self.movable(id).cloned() else { continue };
            let address = mapping.external.ip();
            if self.address_for(mapping.internal.host, Some(address)) != Ok(address)
                || self.claim(&mapping).is_err()
            {
                displaced.push(mapping);
            }
        }
        displaced.into_iter().for_each(|mapping| self.relocate(mapping));
    }
}
