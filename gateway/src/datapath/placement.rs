//! Which pinned maps a set of programs uses, in each phase of a resize.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use gateway_common::resize::Resizable;
use gateway_common::sizes::Homes;
use gateway_common::slots::homes_in;

use super::pins::Pins;
use super::untyped::Untyped;

/// The maps by which the programs of one phase give way to those of the next.
pub const GATE: &str = "gate";
pub const SUCCESSORS: &str = "successors";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// No resize is under way.
    Settled,
    /// The programs use the old tables, behind a gate.
    Gated,
    /// The programs use the new tables, and move each entry there before they touch it.
    Moving,
}

pub struct Placement {
    /// The sizes of the maps that have yet to be made.
    pub capacities: HashMap<&'static str, u32>,
    /// The maps that are not pinned under their own names in the usual folder.
    pub paths: Vec<(String, PathBuf)>,
    pub homes: Homes,
    pub former_homes: Homes,
}

impl Placement {
    pub fn of(pins: &Pins, phase: Phase, mut capacities: HashMap<&'static str, u32>) -> Result<Self> {
        let (maps, next) = (pins.maps(), pins.next());
        for &table in Resizable::ALL {
            // A table of layout 1 has all of its entries in the hash map, and so needs an array with no homes.
            if let Some(array) = table.slots().filter(|_| maps.join(table.name()).exists()) {
                capacities.insert(array, 1);
            }
        }
        let is_moving = |name: &str| phase == Phase::Moving && next.join(name).exists();
        let mut paths = Vec::new();
        for name in Resizable::ALL.iter().flat_map(|&table| maps_of(table)).filter(|name| is_moving(name)) {
            paths.extend([(name.to_owned(), next.join(name)), (format!("former_{name}"), maps.join(name))]);
        }
        if phase == Phase::Gated {
            paths.extend([GATE, SUCCESSORS].map(|name| (name.to_owned(), next.join(name))));
        }
        let homes_at = |folder: &Path, array: &str| -> Result<u32> {
            let pinned = Untyped::open_if_pinned(&folder.join(array))?;
            Ok(homes_in(pinned.map_or(capacities[array], |it| it.shape.entries)))
        };
        let both = |array| -> Result<(u32, u32)> {
            let usual = homes_at(&maps, array)?;
            Ok(if is_moving(array) { (homes_at(&next, array)?, usual) } else { (usual, 0) })
        };
        let (flows, mappings) = (both("flow_slots")?, both("mapping_slots")?);
        let homes = Homes { flows: flows.0, mappings: mappings.0 };
        Ok(Self { capacities, paths, homes, former_homes: Homes { flows: flows.1, mappings: mappings.1 } })
    }
}

/// The names of a table's hash map, and of its array if it has one.
pub fn maps_of(table: Resizable) -> impl Iterator<Item = &'static str> {
    std::iter::once(table.name()).chain(table.slots())
}
