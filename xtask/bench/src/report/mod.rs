//! A run's results: as text, as JSON, as CSV, and as pages with plots.

mod csv;
mod files;
mod html;
mod nat_record;
mod output;
mod plot;
mod table;
#[cfg(test)]
mod tests;
mod versions;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::time::{Instant, SystemTime};

use anyhow::Result;
use serde::Serialize;

pub use self::csv::csv;
pub use self::nat_record::NatRecord;
pub use self::output::{JSON, check_destinations, print};
pub use self::table::{Cell, Table, markdown};
use crate::machine::Machine;
use crate::measures::PacketCost;
use crate::options::{Measure, Options};
use crate::statistics::rounded;

const GOAL_HEADINGS: [&str; 5] = ["Measure", "Figure", "Measured", "Goal", "Reached"];

/// What one measure found.
#[derive(Default, Serialize)]
pub struct Findings {
    /// What was measured, in Markdown.
    pub method: String,
    pub tables: Vec<Table>,
    pub goals: Vec<Goal>,
    #[serde(skip)]
    pub packet_cost: Option<PacketCost>,
}

#[derive(Serialize)]
pub struct Goal {
    figure: String,
    /// Absent if a cost was lost in the noise.
    measured: Option<f64>,
    #[serde(flatten)]
    bound: Bound,
    reached: bool,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Findings {
    pub fn new(method: impl Into<String>) -> Self {
        Self { method: method.into(), ..Self::default() }
    }

    pub fn goal(&mut self, figure: impl Into<String>, measured: impl Into<Option<f64>>, bound: Bound) {
        let measured = measured.into();
        let reached = measured.is_some_and(|measured| match bound {
            Bound::AtLeast(least) => measured >= least,
            Bound::AtMost(most) => measured <= most,
        });
        self.goals.push(Goal { figure: figure.into(), measured, bound, reached });
    }
}

impl Goal {
    /// The cells under [`GOAL_HEADINGS`].
    fn cells(&self, measure: &str) -> [String; 5] {
        let bound = match self.bound {
            Bound::AtLeast(least) => format!("{least} or more"),
            Bound::AtMost(most) => format!("{most} or less"),
        };
        let measured = self.measured.map_or("unclear".into(), rounded);
        [measure.into(), self.figure.clone(), measured, bound, if self.reached { "yes" } else { "no" }.into()]
    }
}

#[derive(Serialize)]
struct Section {
    name: String,
    seconds: f64,
    #[serde(flatten)]
    findings: Findings,
}

#[derive(Serialize)]
pub struct Report {
    machine: Machine,
    /// When the run began, by RFC 3339.
    date: String,
    command: String,
    versions: BTreeMap<String, String>,
    pub nats: Vec<NatRecord>,
    quick: bool,
    dev: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    packet_cost: Option<PacketCost>,
    measures: Vec<Section>,
    /// Why each of these measures or contenders gave no figure.
    pub failures: BTreeMap<String, String>,
}

impl Report {
    pub fn new(options: &Options) -> Result<Self> {
        let machine = Machine::describe()?;
        let versions = [("kernel", machine.kernel.as_str()), ("portgate-bench", env!("CARGO_PKG_VERSION"))];
        let words = std::env::args_os().skip(1).map(|word| format!(" {}", quoted(&word.to_string_lossy())));
        Ok(Self {
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            command: format!("portgate-bench{}", String::from_iter(words)),
            versions: versions.map(|(name, version)| (name.into(), version.into())).into(),
            machine,
            nats: Vec::new(),
            quick: options.quick,
            dev: options.dev,
            packet_cost: None,
            measures: Vec::new(),
            failures: BTreeMap::new(),
        })
    }

    /// Records the versions of the `portgate` that is measured, and of the peers that are found.
    pub fn add_versions(&mut self, portgate: &Path) {
        self.versions.extend(versions::of_programs(portgate));
    }

    /// Adds a measure. Its failure costs no other measure its figures.
    pub fn run(&mut self, measure: Measure, work: impl FnOnce() -> Result<Findings>) {
        let (name, start) = (measure.to_string(), Instant::now());
        match work() {
            Ok(mut findings) => {
                self.packet_cost = findings.packet_cost.take().or(self.packet_cost.take());
                self.measures.push(Section { name, seconds: start.elapsed().as_secs_f64(), findings });
            }
            Err(why) => self.fail(name, why),
        }
    }

    /// Records that one contender gave no figure, while its measure went on.
    pub fn fail(&mut self, name: impl Into<String>, why: impl fmt::Display) {
        let (why, known) = (format!("{why:#}"), self.failures.entry(name.into()).or_default());
        if !known.contains(&why) {
            *known += &format!("{}{why}", if known.is_empty() { "" } else { "; " });
        }
    }

    fn conditions(&self) -> String {
        let quick = if self.quick { ", a quick run" } else { "" };
        let dev = if self.dev { ", unoptimised" } else { "" };
        format!("{}{quick}{dev}. Medians of the rounds, with their quartiles.", self.machine)
    }
}

/// A number with its noun: "1 round", or "5 rounds".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// As a shell would take it.
fn quoted(word: &str) -> String {
    let is_plain = |letter: char| letter.is_alphanumeric() || "-_./,=:+@".contains(letter);
    if !word.is_empty() && word.chars().all(is_plain) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}", self.method)?;
        self.tables.iter().try_for_each(|table| writeln!(f, "\n{table}"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}", self.conditions())?;
        let mut goals = Vec::new();
        for Section { name, seconds, findings } in &self.measures {
            write!(f, "\n## {name} ({seconds:.0} s)\n\n{findings}")?;
            goals.extend(findings.goals.iter().map(|goal| goal.cells(name).to_vec()));
        }
        if goals.is_empty() {
            return Ok(());
        }
        writeln!(f, "\n## Goals\n\n{}", table::markdown(GOAL_HEADINGS.map(String::from).into(), goals, 2))
    }
}
