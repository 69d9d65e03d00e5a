//! A running portgate, and what the kernel says of it.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, ensure};
use gateway::lab::Gateway;

/// The numbers in a file of `name: value` lines.
pub type Fields = BTreeMap<String, u64>;

/// Starts it with its own sockets above the ports that the rig maps, for it gives none of theirs away.
pub fn start(gateway: &Gateway) -> Result<()> {
    gateway.host().sysctl("net/ipv4/ip_local_port_range", "61440 65535")?;
    gateway.start()
}

pub fn resident_bytes(gateway: &Gateway) -> Result<u64> {
    let status = fields(&fs::read_to_string(format!("{}/status", folder(gateway)?))?);
    Ok(status.get("VmRSS").context("the daemon has ended")? * 1024)
}

/// The daemon's programs, by their ids.
pub fn programs(gateway: &Gateway) -> Result<BTreeMap<u64, Fields>> {
    objects(gateway, "prog_id")
}

/// The bytes that the kernel accounts to the daemon's maps and programs.
pub fn locked_bytes(gateway: &Gateway) -> Result<u64> {
    let (maps, programs) = (objects(gateway, "map_id")?, programs(gateway)?);
    Ok(maps.values().chain(programs.values()).map(|object| object["memlock"]).sum())
}

fn objects(gateway: &Gateway, id: &str) -> Result<BTreeMap<u64, Fields>> {
    let descriptors = fs::read_dir(format!("{}/fdinfo", folder(gateway)?))?;
    // A descriptor that closes meanwhile was a socket's.
    let texts = descriptors.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    // A link names its program too, but has no memory.
    let held = texts.map(|text| fields(&text)).filter(|fields| fields.contains_key("memlock"));
    let objects: BTreeMap<_, _> = held.filter_map(|fields| Some((*fields.get(id)?, fields))).collect();
    ensure!(!objects.is_empty(), "the daemon holds nothing with a {id}");
    Ok(objects)
}

fn folder(gateway: &Gateway) -> Result<String> {
    Ok(format!("/proc/{}", gateway.pid().context("the daemon is not running")?))
}

pub fn fields(text: &str) -> Fields {
    let field = |line: &str| {
        let (name, value) = line.split_once(':')?;
        Some((name.to_owned(), value.split_whitespace().next()?.parse().ok()?))
    };
    text.lines().filter_map(field).collect()
}
