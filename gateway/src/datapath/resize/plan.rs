//! Decides which tables change their size, and makes the new ones.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use aya::maps::MapData;
use gateway_common::resize::Resizable;
use gateway_common::settings::Features;

use super::contents;
use crate::config::Config;
use crate::datapath::object;
use crate::datapath::pins::Pins;
use crate::datapath::placement::{GATE, SUCCESSORS, maps_of};
use crate::datapath::sizing;
use crate::datapath::untyped::Untyped;

/// The size of each map, by its name.
type Capacities = HashMap<&'static str, u32>;

/// Pins a new table for each that has the wrong size, and says whether there was any.
///
/// This is the step that may fail for lack of memory, so it comes before anything changes.
pub fn make_tables(pins: &Pins, config: &Config, features: Features) -> Result<bool> {
    let (wanted, mut new) = (sizing::capacities(config, features), Capacities::new());
    for &table in Resizable::ALL {
        new.extend(resized(&pins.maps(), table, &wanted, config.nat.max_sessions)?);
    }
    // The programs know one number of homes for both of these tables, so neither moves alone.
    let pair = [Resizable::Mappings, Resizable::Primaries];
    if pair.iter().any(|table| new.contains_key(table.name())) {
        let overflow = pair.iter().filter_map(|table| new.get(table.name())).copied().max().unwrap_or(0);
        for table in pair {
            new.extend(
                maps_of(table).map(|name| (name, if name == table.name() { overflow } else { wanted[name] })),
            );
        }
    }
    if new.is_empty() {
        return Ok(false);
    }
    fs::create_dir_all(pins.next())?;
    for (name, mut map) in object::maps()? {
        match new.get(name.as_str()) {
            Some(&entries) => map.set_max_entries(entries),
            None if name == GATE || name == SUCCESSORS => {}
            None => continue,
        }
        let map = MapData::create(map, &name, None)
            .context("cannot make the kernel's tables: lower nat.max_sessions")?;
        map.pin(pins.next().join(name))?;
    }
    Ok(true)
}

/// The sizes of a table's new maps; none if the table can stay, or has yet to be made.
fn resized(folder: &Path, table: Resizable, wanted: &Capacities, max_sessions: u32) -> Result<Capacities> {
    let mut old = Capacities::new();
    for name in maps_of(table) {
        old.extend(Untyped::open_if_pinned(&folder.join(name))?.map(|map| (name, map.shape.entries)));
    }
    let mut new = Capacities::from_iter(maps_of(table).map(|name| (name, wanted[name])));
    if old.is_empty() || old == new {
        return Ok(Capacities::new());
    }
    let (old_room, new_room) = (old.values().sum::<u32>(), new.values().sum::<u32>());
    if new_room < old_room {
        let confirmed = contents::count_confirmed(folder, table)?;
        ensure!(
            confirmed <= max_sessions,
            "{confirmed} sessions are confirmed, which is more than nat.max_sessions leaves room for: raise it, or \
             run `portgate detach`, which ends the flows under way"
        );
        // Whatever the table holds must fit, with what comes before the move. The excess then expires or gives way.
        let needed = contents::count(folder, table)?.saturating_mul(2).min(old_room);
        new.entry(table.name()).and_modify(|overflow| *overflow += needed.saturating_sub(new_room));
    }
    Ok(if old == new { Capacities::new() } else { new })
}
