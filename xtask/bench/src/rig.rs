//! What every measure is given: the programs, the sizes, and rounds in which contenders take turns.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::options::Options;

/// Lets a link's deferred polls run out, so that the next contender does not pay for them.
const PAUSE: Duration = Duration::from_millis(8);

pub struct Rig {
    pub portgate: PathBuf,
    pub programs: PathBuf,
    pub flows: usize,
    pub rounds: usize,
    pub nics: Option<Vec<String>>,
    quick: bool,
    progress: ProgressBar,
}

impl Rig {
    pub fn new(options: &Options, portgate: PathBuf, programs: PathBuf) -> Result<Self> {
        let (flows, rounds) = if options.quick { (2000, 5) } else { (60_000, 50) };
        let style = ProgressStyle::with_template("{prefix:16} {bar:30} {pos:>3}/{len:3} {elapsed:>3} {msg}")?;
        Ok(Self {
            portgate,
            programs,
            flows: options.flows.unwrap_or(flows).into(),
            rounds: options.rounds.unwrap_or(rounds).into(),
            nics: options.nics.clone(),
            quick: options.quick,
            progress: ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear),
        })
    }

    /// The first size, or in a quick run the second.
    pub fn size(&self, full: usize, quick: usize) -> usize {
        if self.quick { quick } else { full }
    }

    /// The packets of one contender's turn.
    pub fn burst(&self) -> usize {
        self.size(10_000, 2000)
    }

    /// The rounds of a measure whose rounds are `factor` times too long.
    pub fn fewer_rounds(&self, factor: usize) -> usize {
        self.rounds.div_ceil(factor)
    }

    /// Names the measure that begins. A log gets that in place of the bar.
    pub fn announce(&self, measure: String) {
        if self.progress.is_hidden() {
            eprintln!("{measure}");
        }
        self.progress.set_prefix(measure);
    }

    /// Shows work between the rounds.
    pub fn doing(&self, what: impl Into<String>) {
        self.progress.set_position(0);
        self.progress.set_message(what.into());
    }

    /// Each contender's results, round by round. They take turns at going first, so that a slow spell
    /// falls on all of them.
    pub fn interleave<C, T>(
        &self,
        contenders: &mut [C],
        rounds: usize,
        mut turn: impl FnMut(&mut C) -> Result<T>,
    ) -> Result<Vec<Vec<T>>> {
        let count = contenders.len();
        let mut samples: Vec<Vec<T>> = contenders.iter().map(|_| Vec::new()).collect();
        self.progress.set_length(rounds as u64);
        self.doing("measuring");
        for round in 0..rounds {
            for index in (0..count).map(|place| (round + place) % count) {
                std::thread::sleep(PAUSE);
                samples[index].push(turn(&mut contenders[index])?);
            }
            self.progress.inc(1);
        }
        Ok(samples)
    }
}
