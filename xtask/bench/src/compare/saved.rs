//! Reads the JSON of a run, of this release or of an earlier one.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::{fmt, iter};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::machine::Machine;
use crate::report::{JSON, NatRecord};
use crate::statistics::{Spread, rounded};

/// Hundreds of times the size of a full run.
const MOST_BYTES: u64 = 64 << 20;

#[derive(Deserialize)]
pub struct Saved {
    #[serde(skip)]
    pub path: PathBuf,
    pub machine: Machine,
    pub date: Option<String>,
    #[serde(default)]
    pub versions: BTreeMap<String, String>,
    #[serde(default)]
    pub nats: Vec<NatRecord>,
    pub quick: bool,
    pub dev: bool,
    pub measures: Vec<Measure>,
    #[serde(default)]
    pub failures: BTreeMap<String, String>,
}

#[derive(Deserialize)]
pub struct Measure {
    pub name: String,
    pub method: String,
    tables: Vec<Table>,
    goals: Vec<Goal>,
}

#[derive(Deserialize)]
struct Table {
    id: String,
    /// The first release did not list them.
    #[serde(default)]
    columns: Vec<Column>,
    rows: Vec<Row>,
}

#[derive(Deserialize)]
struct Column {
    key: String,
}

#[derive(Deserialize)]
struct Row {
    name: String,
    #[serde(flatten)]
    cells: BTreeMap<String, Option<Value>>,
}

#[derive(Deserialize)]
struct Goal {
    figure: String,
    measured: Option<f64>,
}

#[derive(Clone, PartialEq, Deserialize, Serialize)]
#[serde(untagged, expecting = "a cell is not a number, a text, or a median with its quartiles")]
pub enum Value {
    Spread(Spread),
    Number(f64),
    Text(String),
}

/// Where a figure stands. The names are those of the CSV.
#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
pub struct Place {
    pub measure: String,
    pub table: String,
    pub row: String,
    pub column: String,
}

impl Saved {
    /// `path` is the file, or the folder of `--out`.
    pub fn read(path: &Path) -> Result<Self> {
        let path = if path.is_dir() { path.join(JSON) } else { path.to_owned() };
        let read = || {
            let file = File::open(&path)?;
            ensure!(file.metadata()?.len() <= MOST_BYTES, "it is larger than {} MiB", MOST_BYTES >> 20);
            serde_json::from_reader(BufReader::new(file.take(MOST_BYTES)))
                .context("it is not what `portgate-bench --json` writes")
        };
        let saved: Self = read().with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path, ..saved })
    }

    /// Each table's figures, a column at a time, and then the measure's goals.
    pub fn figures(&self) -> Vec<(Place, Value)> {
        let (mut figures, mut seen) = (Vec::new(), HashMap::new());
        for measure in &self.measures {
            let mut add = |table: &str, row: &str, column: &str, value: Option<Value>| {
                let [measure, table, row, column] = [&measure.name, table, row, column].map(String::from);
                let mut place = Place { measure, table, row, column };
                // Two rows of one name are paired in their order.
                let count = seen.entry(place.clone()).and_modify(|count| *count += 1).or_insert(1);
                if *count > 1 {
                    place.row += &format!(" ({count})");
                }
                figures.extend(iter::zip(Some(place), value));
            };
            for table in &measure.tables {
                let rank = |key: &str| table.columns.iter().position(|column| column.key == key);
                let mut cells: Vec<_> =
                    table.rows.iter().flat_map(|row| row.cells.iter().map(move |cell| (row, cell))).collect();
                cells.sort_by_cached_key(|&(_, (key, _))| (rank(key), key));
                cells
                    .into_iter()
                    .for_each(|(row, (key, value))| add(&table.id, &row.name, key, value.clone()));
            }
            for goal in &measure.goals {
                add("goals", &goal.figure, "measured", goal.measured.map(Value::Number));
            }
        }
        figures
    }
}

impl Value {
    pub fn number(&self) -> Option<f64> {
        match *self {
            Self::Spread(spread) => Some(spread.median),
            Self::Number(number) => Some(number),
            Self::Text(_) => None,
        }
    }

    /// The distance between the quartiles. A lone number, or a single round, has none.
    pub fn width(&self) -> Option<f64> {
        let Self::Spread(spread) = self else { return None };
        Some(spread.upper_quartile - spread.lower_quartile).filter(|&width| width > 0.0)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Spread(spread) => spread.fmt(f),
            Self::Number(number) => f.write_str(&rounded(*number)),
            Self::Text(text) => f.write_str(text),
        }
    }
}
