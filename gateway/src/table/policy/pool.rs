//! Where mappings may be, on a pool of addresses or in blocks of ports (RFC 6888).
//!
//! The kernel alone knows which address and blocks a subscriber has, and refuses a claim outside them. So
//! explicit and implicit mappings cannot disagree.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use ipnet::Ipv4Net;

use super::allowed::AllowedPorts;
use crate::config::Config;
use crate::net::{Internal, Port};
use crate::table::model::Refusal;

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
