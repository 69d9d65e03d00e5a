//! A comparison as tables, and as CSV.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;

use super::saved::Value;
use super::{Comparison, Figure, Verdict};
use crate::report::{csv, markdown};
use crate::statistics::rounded;

/// A drift beyond this share deserves a warning.
const LARGE_DRIFT: f64 = 0.25;

impl Comparison {
    pub(super) fn csv(&self) -> Result<String> {
        let plain = |value: &Option<Value>| {
            value.as_ref().map(|value| value.number().map_or_else(|| value.to_string(), |it| it.to_string()))
        };
        let lines = self.figures.iter().map(|Figure { pair, change, noise, verdict }| {
            (&pair.place, plain(&pair.a), plain(&pair.b), change, noise, verdict)
        });
        csv(&["measure", "table", "row", "column", "a", "b", "change", "noise", "verdict"], lines)
    }

    fn write_measure(&self, f: &mut fmt::Formatter, figures: &[Figure]) -> fmt::Result {
        let measure = &figures[0].pair.place.measure;
        writeln!(f, "\n## {measure}")?;
        let verdict = figures[0].verdict;
        if matches!(verdict, Verdict::OnlyInA | Verdict::OnlyInB)
            && figures.iter().all(|it| it.verdict == verdict)
        {
            return writeln!(f, "\nIts {} figures are {verdict}.", figures.len());
        }
        if let Some(&drift) = self.drift.get(measure) {
            let warning = if drift > LARGE_DRIFT { " So much drift can hide a real change." } else { "" };
            writeln!(f, "\nThe peers and baselines drifted by {:.1}%.{warning}", drift * 100.0)?;
        }
        for table in figures.chunk_by(|one, next| one.pair.place.table == next.pair.place.table) {
            writeln!(
                f,
                "\n{}:\n\n{}",
                table[0].pair.place.table,
                tabulate(table.iter().map(Figure::cells), &[])
            )?;
        }
        Ok(())
    }
}

fn tabulate(rows: impl Iterator<Item = Vec<String>>, before: &[&str]) -> String {
    let headings = before.iter().chain(&["", "Figure", "A", "B", "Change", "Noise", "B is"]);
    markdown(headings.map(|&it| it.into()).collect(), rows, before.len() + 2)
}

impl Figure {
    fn cells(&self) -> Vec<String> {
        let [a, b] =
            [&self.pair.a, &self.pair.b].map(|it| it.as_ref().map(Value::to_string).unwrap_or_default());
        let change = self.change.map(|change| format!("{:+.1}%", change * 100.0));
        let noise = self.noise.zip(self.pair.numbers()).map(|(noise, (a, _))| match a {
            0.0 => format!("±{}", rounded(noise)),
            _ => format!("±{:.1}%", noise / a.abs() * 100.0),
        });
        let (place, [change, noise]) = (&self.pair.place, [change, noise].map(Option::unwrap_or_default));
        vec![place.row.clone(), place.column.clone(), a, b, change, noise, self.verdict.to_string()]
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "A: {}\nB: {}", self.a, self.b)?;
        for measure in self.figures.chunk_by(|one, next| one.pair.place.measure == next.pair.place.measure) {
            self.write_measure(f, measure)?;
        }
        // The summary is last, where a terminal leaves it in sight.
        writeln!(f, "\n## Summary\n")?;
        self.notes.iter().try_for_each(|note| writeln!(f, "- {note}"))?;
        let mut counts = BTreeMap::new();
        self.figures.iter().for_each(|figure| *counts.entry(figure.verdict).or_insert(0) += 1);
        let counts: Vec<_> = counts.iter().map(|(verdict, count)| format!("{count} {verdict}")).collect();
        if !counts.is_empty() {
            writeln!(f, "- Of {} figures: {}.", self.figures.len(), counts.join(", "))?;
        }
        let moved = |it: &&Figure| matches!(it.verdict, Verdict::Higher | Verdict::Lower | Verdict::Changed);
        let row = |it: &Figure| {
            [vec![it.pair.place.measure.clone(), it.pair.place.table.clone()], it.cells()].concat()
        };
        if self.figures.iter().any(|it| moved(&it)) {
            writeln!(f, "\n{}", tabulate(self.figures.iter().filter(moved).map(row), &["Measure", "Table"]))
        } else if self.figures.iter().any(|it| it.verdict == Verdict::WithinNoise) {
            writeln!(f, "- Every figure that has a spread in both runs is within the noise.")
        } else if self.figures.iter().all(|it| it.pair.a.is_none() || it.pair.b.is_none()) {
            writeln!(f, "- The runs have no figure in common.")
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Higher => "higher",
            Self::Lower => "lower",
            Self::Changed => "changed",
            Self::WithinNoise => "within the noise",
            Self::Same => "the same",
            Self::NoSpread => "without a spread to judge by",
            Self::OnlyInA => "only in A",
            Self::OnlyInB => "only in B",
        })
    }
}
