//! What every measure is given: the programs, the sizes, and rounds in which contenders take turns.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::contender::Contender;
use crate::options::{FrameSize, Kind, Options};
use crate::roster::Roster;
use crate::tayga;

/// Lets a link's deferred polls run out, so that the next contender does not pay for them.
const PAUSE: Duration = Duration::from_millis(8);

pub struct Rig {
    pub portgate: PathBuf,
    pub flows: usize,
    pub rounds: usize,
    pub nics: Option<Vec<String>>,
    /// How long a rate is offered.
    pub trial: Duration,
    /// How long a conformance run watches idle mappings.
    pub idle: Duration,
    pub roster: Roster,
    kinds: Vec<Kind>,
    sizes: Vec<FrameSize>,
    quick: bool,
    progress: ProgressBar,
}

impl Rig {
    pub fn new(options: &Options, portgate: PathBuf, roster: Roster) -> Result<Self> {
        let (flows, rounds, trial) = if options.quick { (2000, 5, 30) } else { (60_000, 50, 200) };
        let style = ProgressStyle::with_template("{prefix:16} {bar:30} {pos:>3}/{len:3} {elapsed:>3} {msg}")?;
        Ok(Self {
            portgate,
            flows: options.flows.unwrap_or(flows).into(),
            rounds: options.rounds.unwrap_or(rounds).into(),
            nics: options.nics.clone(),
            trial: Duration::from_millis(options.trial.unwrap_or(trial).into()),
            idle: options.idle.unwrap_or(Duration::from_secs(if options.quick { 4 } else { 125 })),
            kinds: Kind::chosen(options, &roster),
            roster,
            sizes: options.sizes.clone(),
            quick: options.quick,
            progress: ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear),
        })
    }

    /// The kinds of NAT, for a measure that serves several.
    pub fn kinds(&self) -> Vec<Kind> {
        self.kinds.clone()
    }

    /// The frame sizes that the user has named, or else these.
    pub fn frame_sizes(&self, usual: &[FrameSize]) -> Vec<FrameSize> {
        if self.sizes.is_empty() { usual.into() } else { self.sizes.clone() }
    }

    /// The NATs from `--nat` that are of this kind, and have not failed.
    pub fn foreign(&self, kind: Kind) -> Vec<Contender> {
        self.roster.present().into_iter().filter(|nat| nat.kind == kind).map(Contender::Foreign).collect()
    }

    /// These, the foreign NATs, and those of the rig's own peers that the machine has. nftables or tayga is last.
    pub fn beside_peers(&self, kind: Kind, ours: &[Contender]) -> Result<Vec<Contender>> {
        let peers = match kind {
            Kind::Nat44 => [Contender::flowtable()?, Some(Contender::Nftables)],
            Kind::Nat64 => [None, tayga::program().is_ok().then_some(Contender::Tayga)],
            Kind::Aftr => [None, None],
        };
        Ok(ours.iter().copied().chain(self.foreign(kind)).chain(peers.into_iter().flatten()).collect())
    }

    /// portgate, the foreign NATs and nftables: the contenders that have a table of sessions.
    pub fn stateful(&self, kind: Kind) -> Vec<Contender> {
        let nftables = (kind == Kind::Nat44).then_some(Contender::Nftables);
        [Contender::Xdp].into_iter().chain(self.foreign(kind)).chain(nftables).collect()
    }

    /// The first size, or in a quick run the second.
    pub fn size(&self, full: usize, quick: usize) -> usize {
        if self.quick { quick } else { full }
    }

    /// The packets of one contender's turn.
    pub fn burst(&self) -> usize {
        self.size(10_000, 2000)
    }

    /// The frames of one trial at this rate.
    pub fn frames_at(&self, rate: f64) -> usize {
        (rate * self.trial.as_secs_f64()) as usize + 1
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

    /// Says at once what would otherwise be read only at the end of a long run.
    pub fn warn(&self, what: &str) {
        self.progress.suspend(|| eprintln!("portgate-bench: {what}"));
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
