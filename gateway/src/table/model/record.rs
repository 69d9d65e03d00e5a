//! What the table keeps on disk.

use std::net::IpAddr;
use std::time::Instant;

use super::mapping::{Mapping, MappingId};

/// How long clients have been able to rely on their mappings (RFC 6887 §8.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    pub began: Instant,
    /// The public address that clients were told of.
    pub address: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub mapping: Mapping,
    /// False for a mapping that no client was promised, but that may exist upstream: one still being
    /// asked for, or one being deleted. After a restart it is withdrawn.
    pub live: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    Put(Box<Record>),
    Delete(MappingId),
    Epoch(Epoch),
}

impl Write {
    pub fn live(mapping: &Mapping) -> Self {
        Self::Put(Box::new(Record { mapping: mapping.clone(), live: true }))
    }

    /// Ends the mapping on disk, but for what it takes to withdraw it upstream.
    pub fn dead(mapping: &Mapping) -> Self {
        match mapping.upstream {
            Some(_) => Self::Put(Box::new(Record { mapping: mapping.clone(), live: false })),
            None => Self::Delete(mapping.id),
        }
    }
}
