//! How far a figure may move between two runs of the same program.
//!
//! The quartiles show only what disturbed single rounds. What lasts for a whole run, such as a busy neighbour of a
//! virtual machine, shows as drift: the change in rows whose program is the same in both runs.

use std::collections::HashMap;

use super::Pair;
use super::saved::{Place, Value};
use crate::statistics::Spread;

/// The rig's own peers and baselines. A row may add details after a comma.
const STEADY: [&str; 7] = [
    "drop (the baseline)",
    "bare XDP redirect",
    "routing, no NAT",
    "nftables masquerade",
    "nftables flowtable",
    "tayga",
    "miniupnpd",
];
/// The share by which a figure moves between runs though its peers stand still, as its tables land in other memory.
const FLOOR: f64 = 0.07;
/// Whatever moves a gross figure and spares the baseline moves the net figure by as much. This is a share of the gross.
const NET_FLOOR: f64 = 0.03;

pub struct Noise<'a> {
    /// Of each measure that has a steady row with a spread.
    pub drifts: HashMap<&'a str, f64>,
    /// Of the whole run, for the other measures.
    pub drift: Option<f64>,
    /// Of each measure's tables, since a slow spell may last for one table alone.
    tables: HashMap<(&'a str, &'a str), f64>,
    pairs: HashMap<&'a Place, &'a Pair>,
}

impl<'a> Noise<'a> {
    pub fn among(pairs: &'a [Pair]) -> Self {
        let mut changes: HashMap<&str, Vec<f64>> = HashMap::new();
        let mut tables: HashMap<(&str, &str), Vec<f64>> = HashMap::new();
        // A net figure is a small difference, whose relative change says little of the machine.
        for pair in pairs.iter().filter(|it| is_steady(&it.place.row) && gross(&it.place).is_none()) {
            if let Some(change) = pair.width().and(pair.change()) {
                changes.entry(&pair.place.measure).or_default().push(change.abs());
                tables.entry((&pair.place.measure, &pair.place.table)).or_default().push(change.abs());
            }
        }
        // Not the largest, or one disturbed row would hide every change in its measure.
        let typical = |changes: Vec<f64>| Spread::of(changes).upper_quartile;
        let all: Vec<_> = changes.values().flatten().copied().collect();
        Self {
            drifts: changes.into_iter().map(|(measure, changes)| (measure, typical(changes))).collect(),
            drift: (!all.is_empty()).then(|| typical(all)),
            tables: tables.into_iter().map(|(table, changes)| (table, Spread::of(changes).median)).collect(),
            pairs: pairs.iter().map(|pair| (&pair.place, pair)).collect(),
        }
    }

    /// In the figure's own unit. `None` if neither run has a spread to judge by.
    pub fn of(&self, pair: &Pair) -> Option<f64> {
        let Place { measure, table, .. } = &pair.place;
        let drift = self.drifts.get(measure.as_str()).copied().or(self.drift).unwrap_or(0.0);
        let drift = self.tables.get(&(measure, table)).map_or(drift, |own| own.max(drift));
        let size = |pair: &Pair| Some(pair.a.as_ref().and_then(Value::number)?.abs());
        let gross = gross(&pair.place).and_then(|place| size(self.pairs.get(&place)?));
        let own = size(pair)?;
        Some(pair.width()? + drift * own + (FLOOR * own).max(NET_FLOOR * gross.unwrap_or(0.0)))
    }
}

fn is_steady(row: &str) -> bool {
    STEADY
        .iter()
        .filter_map(|name| row.strip_prefix(name))
        .any(|rest| rest.is_empty() || rest.starts_with(','))
}

/// The gross figure beside a net one.
fn gross(place: &Place) -> Option<Place> {
    Some(Place { column: format!("gross_{}", place.column.strip_prefix("net_")?), ..place.clone() })
}
