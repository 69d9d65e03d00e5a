//! Refuses a lab that cannot fit in memory, before any of it is built.

use std::fs;

use anyhow::Result;

use crate::config::{Config, ConfigError};
use crate::datapath::table_bytes;
use crate::lab::Topology;

/// A daemon with its programs, beside its tables.
const BYTES_OF_A_GATEWAY: u64 = 8 << 20;
/// A host or a switch, with its interfaces.
const BYTES_OF_A_NAMESPACE: u64 = 1 << 20;

pub fn require_memory(topology: &Topology, file_name: &str) -> Result<()> {
    let configs = topology.gateways.iter().map(|gateway| gateway.config.clone().try_into());
    let configs = configs.collect::<Result<Vec<Config>, _>>()?;
    let namespaces = (topology.hosts.len() + topology.links.len()) as u64;
    let needed = table_bytes(&configs)?
        + configs.len() as u64 * BYTES_OF_A_GATEWAY
        + namespaces * BYTES_OF_A_NAMESPACE;
    match available() {
        Some(available) if needed > available => Err(ConfigError(format!(
            "{file_name}: the lab needs about {} MiB of memory, and {} MiB are available: \
             lower the gateways' nat.max_sessions, or a count",
            needed >> 20,
            available >> 20
        ))
        .into()),
        _ => Ok(()),
    }
}

fn available() -> Option<u64> {
    let memory = fs::read_to_string("/proc/meminfo").ok()?;
    let kibibytes = memory.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(kibibytes.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}
