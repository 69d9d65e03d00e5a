//! How large each of the kernel's tables is.

use std::collections::HashMap;

use anyhow::Result;
use aya_obj::generated::BPF_F_NO_PREALLOC;
use aya_obj::maps::PinningType;
use gateway_common::paths::{MAX_ENTRIES, MAX_EXITS};
use gateway_common::queue::Geometry;
use gateway_common::settings::Features;
use gateway_common::slots::slots_for;

use super::untyped::Shape;
use super::{features, object};
use crate::config::{Config, Nat};

/// The most WAN addresses, and the most interfaces, that the programs are told of.
pub const MAX_SET_LEN: usize = 1024;
/// The maps of the queues of sessions that may give way. None of them makes sense beside another of a different size.
pub const QUEUES: [&str; 3] = ["queue_ends", "tickets", "tickets6"];

/// The array of the passed flows, and its overflow. They too are made anew when the array's size changes.
pub const PASSED_FLOWS: [&str; 2] = ["passage_slots", "passages"];

const FEWEST_ENTRIES: u32 = 4096;
/// Every TCP port, UDP port and ICMP identifier of one address.
const PORTS_OF_AN_ADDRESS: u32 = 3 << 16;
/// Explicit mappings need no session, so even the smallest table has room for these.
const FEWEST_OVERFLOWED_MAPPINGS: u32 = 1 << 16;

/// Each session may have a mapping of its own, and explicit mappings come on top.
pub fn max_mappings(max_sessions: u32) -> u32 {
    (max_sessions + max_sessions / 4).max(FEWEST_ENTRIES)
}

pub fn geometry(nat: &Nat) -> Geometry {
    Geometry::new(nat.max_sessions, nat.session_quota().max(nat.visitor_quota()))
}

/// How many queues there are in all. Each of the two session tables has queues of two kinds.
pub fn queues(nat: &Nat) -> u32 {
    4 * geometry(nat).queues
}

/// The maps whose size is not that in the object.
pub fn capacities(config: &Config, features: Features) -> HashMap<&'static str, u32> {
    let (max_sessions, geometry) = (config.nat.max_sessions, geometry(&config.nat));
    let pool = config.division().addresses.next_multiple_of(1024).max(1024);
    let share = |divisor: u32| (max_sessions / divisor).max(FEWEST_ENTRIES);
    let (mapping_homes, overflowed_mappings) = if config.has_pool() {
        (max_mappings(max_sessions), (max_sessions / 2).max(FEWEST_OVERFLOWED_MAPPINGS))
    } else {
        ((share(1) - share(1) / 4).min(PORTS_OF_AN_ADDRESS), FEWEST_OVERFLOWED_MAPPINGS)
    };
    let is_border = features.any(Features::BORDER);
    let nat = [
        // A full table has two flows for each session, which take four slots in five.
        ("flow_slots", slots_for(2 * max_sessions + max_sessions / 2)),
        ("flows", share(2)),
        ("mapping_slots", slots_for(mapping_homes)),
        ("mappings", overflowed_mappings),
        ("primary_slots", slots_for(mapping_homes)),
        ("primaries", overflowed_mappings),
        ("accounts", share(16) + pool),
        ("queue_ends", queues(&config.nat)),
        ("tickets", geometry.tickets()),
        ("contacts", share(8)),
        ("filters", share(64)),
        ("aliases", share(8)),
        ("identities", share(8)),
        ("stand_ins", share(8)),
        ("passage_slots", if is_border { slots_for(share(1)) } else { 1 }),
        ("passages", share(if is_border { 1 } else { 8 })),
        ("usage", share(8)),
        ("holdings", share(16)),
        ("blocks", share(8)),
        ("pool", pool),
        ("pool_members", pool),
        ("lans", MAX_SET_LEN as u32),
        ("ifbs", MAX_SET_LEN as u32),
        ("entries", MAX_ENTRIES),
        ("exits", MAX_EXITS),
        ("refusals", MAX_ENTRIES),
    ];
    let firewall = [
        ("sessions6", max_sessions),
        ("annexes6", max_sessions),
        ("tickets6", geometry.tickets()),
        ("contacts6", share(2)),
        ("pinholes6", share(4)),
        ("filters6", share(64)),
        ("datagrams6", 8192),
    ];
    // While the firewall is off, its tables take no room.
    let firewall =
        firewall.map(|(name, size)| (name, if features.any(Features::FIREWALL6) { size } else { 1 }));
    nat.into_iter().chain(firewall).collect()
}

/// About how much memory the tables of all these gateways take while they are empty.
pub fn table_bytes(configs: &[Config]) -> Result<u64> {
    const BYTES_OF_A_BUCKET: u32 = 16;
    let maps = object::maps()?;
    let bytes_of = |config: &Config| -> u64 {
        let capacities = capacities(config, features::of(config));
        let bytes = maps.iter().map(|(name, map)| {
            let entries = capacities.get(name.as_str()).copied().unwrap_or(map.max_entries());
            let is_sparse = map.map_flags() & BPF_F_NO_PREALLOC != 0;
            // A ring buffer has no values, and counts its bytes as entries.
            u64::from(entries)
                * u64::from(if is_sparse { BYTES_OF_A_BUCKET } else { map.value_size().max(1) })
        });
        bytes.sum()
    };
    Ok(configs.iter().map(bytes_of).sum())
}

/// What the configuration calls for, of each pinned map.
pub fn shapes(config: &Config, features: Features) -> Result<HashMap<String, Shape>> {
    let capacities = capacities(config, features);
    let maps = object::maps()?.into_iter();
    let shapes = maps.filter(|(_, map)| map.pinning() == PinningType::ByName).map(|(name, map)| {
        let entries = capacities.get(name.as_str()).copied().unwrap_or(map.max_entries());
        let (key_len, value_len) = (map.key_size() as usize, map.value_size() as usize);
        (name, Shape { kind: map.map_type(), key_len, value_len, entries })
    });
    Ok(shapes.collect())
}
