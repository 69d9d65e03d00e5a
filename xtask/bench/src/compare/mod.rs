//! `portgate-bench compare`: two saved runs, figure by figure.

mod conditions;
mod noise;
mod saved;
mod show;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use serde::Serialize;

use self::noise::Noise;
use self::saved::{Place, Saved, Value};
use crate::options::Compare;
use crate::report;

pub fn run(options: &Compare) -> Result<()> {
    let comparison = Comparison::of(&Saved::read(&options.a)?, &Saved::read(&options.b)?);
    if options.csv {
        comparison.notes.iter().for_each(|note| eprintln!("{note}"));
    }
    report::print(&match options {
        Compare { json: true, .. } => serde_json::to_string_pretty(&comparison)? + "\n",
        Compare { csv: true, .. } => comparison.csv()?,
        _ => comparison.to_string(),
    })
}

/// Compares, and prints nothing.
#[cfg(any(test, feature = "fuzzing"))]
pub fn in_every_form(a: &Saved, b: &Saved) {
    let comparison = Comparison::of(a, b);
    assert!(comparison.csv().is_ok() && serde_json::to_string(&comparison).is_ok());
    assert!(!comparison.to_string().is_empty());
}

#[derive(Serialize)]
struct Comparison {
    a: String,
    b: String,
    /// How the conditions of the two runs differ.
    notes: Vec<String>,
    /// Of each measure's peers and baselines, as a share.
    drift: BTreeMap<String, f64>,
    figures: Vec<Figure>,
}

/// A figure's value in each run.
#[derive(Clone, Serialize)]
struct Pair {
    #[serde(flatten)]
    place: Place,
    a: Option<Value>,
    b: Option<Value>,
}

#[derive(Serialize)]
struct Figure {
    #[serde(flatten)]
    pair: Pair,
    /// As a share of A.
    change: Option<f64>,
    /// The largest difference that counts as noise, in the figure's unit.
    noise: Option<f64>,
    verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Higher,
    Lower,
    Changed,
    WithinNoise,
    Same,
    NoSpread,
    OnlyInA,
    OnlyInB,
}

impl Comparison {
    fn of(a: &Saved, b: &Saved) -> Self {
        let pairs = pairs(a, b);
        let noise = Noise::among(&pairs);
        let mut notes = conditions::differences(a, b);
        if noise.drift.is_none() && pairs.iter().any(|pair| pair.width().is_some()) {
            notes.push("No peer or baseline is in both runs, so the machine's drift is unknown.".into());
        }
        let judge = |pair: &Pair| {
            let noise = noise.of(pair);
            Figure { change: pair.change(), noise, verdict: pair.verdict(noise), pair: pair.clone() }
        };
        Self {
            a: conditions::label(a),
            b: conditions::label(b),
            notes,
            drift: noise.drifts.iter().map(|(&measure, &drift)| (measure.into(), drift)).collect(),
            figures: pairs.iter().map(judge).collect(),
        }
    }
}

/// In A's order. What only B has follows the rest of its table.
fn pairs(a: &Saved, b: &Saved) -> Vec<Pair> {
    let (a, b) = (a.figures(), b.figures());
    let mut unpaired: HashMap<_, _> = b.iter().cloned().collect();
    let mut pairs: Vec<_> =
        a.into_iter().map(|(place, a)| Pair { a: Some(a), b: unpaired.remove(&place), place }).collect();
    let rest = b.into_iter().filter(|(place, _)| unpaired.contains_key(place));
    pairs.extend(rest.map(|(place, b)| Pair { place, a: None, b: Some(b) }));
    let mut ranks = HashMap::new();
    let mut rank = |key| {
        let next = ranks.len();
        *ranks.entry(key).or_insert(next)
    };
    let mut ranked = Vec::new();
    for pair in pairs {
        let Place { measure, table, .. } = pair.place.clone();
        ranked.push(([rank((measure.clone(), None)), rank((measure, Some(table)))], pair));
    }
    ranked.sort_by_key(|(ranks, _)| *ranks);
    ranked.into_iter().map(|(_, pair)| pair).collect()
}

impl Pair {
    fn numbers(&self) -> Option<(f64, f64)> {
        self.a.as_ref()?.number().zip(self.b.as_ref()?.number())
    }

    fn change(&self) -> Option<f64> {
        self.numbers().map(|(a, b)| (b - a) / a.abs()).filter(|change| change.is_finite())
    }

    /// The mean distance between the quartiles, in the runs that have any.
    fn width(&self) -> Option<f64> {
        self.numbers()?;
        match (self.a.as_ref()?.width(), self.b.as_ref()?.width()) {
            (Some(a), Some(b)) => Some(a.midpoint(b)),
            (a, b) => a.or(b),
        }
    }

    fn verdict(&self, noise: Option<f64>) -> Verdict {
        match (self.numbers(), noise) {
            _ if self.b.is_none() => Verdict::OnlyInA,
            _ if self.a.is_none() => Verdict::OnlyInB,
            (Some((a, b)), Some(noise)) if (b - a).abs() <= noise => Verdict::WithinNoise,
            (Some((a, b)), Some(_)) if b > a => Verdict::Higher,
            (Some(_), Some(_)) => Verdict::Lower,
            (Some((a, b)), None) if a != b => Verdict::NoSpread,
            (None, _) if self.a != self.b => Verdict::Changed,
            _ => Verdict::Same,
        }
    }
}
