//! A gateway that does not share the sender's core, with its flows: in a lab, or behind the NICs.

use anyhow::{Context, Result};

use crate::contender::Contender::{Redirect, Tc, TcFast, Xdp};
use crate::frames::{Protocol, Step};
use crate::nics::Nics;
use crate::options::{FrameSize, Kind};
use crate::pace::{Outcome, Pace, RING, Stream};
use crate::rig::Rig;
use crate::search::{self, Best};
use crate::testbed::{self, Plan, Testbed};
use crate::tester::Tester;

/// The length of the trial that finds how fast frames can go at all.
const FLAT_OUT: usize = 16 * RING;
/// A stream repeats no sooner than this, which is a whole number of IMIX's cycles.
const FEWEST_FRAMES: usize = 1200;

pub enum Station {
    Lab(Box<Testbed>),
    Nics { tester: Box<Tester>, nics: Nics },
}

impl Station {
    /// The gateway behind `--nics`, or else each contender of this kind.
    pub fn all(rig: &Rig, kind: Kind) -> Result<Vec<Self>> {
        if let Some(nics) = Nics::borrow(rig, kind)? {
            return Ok(vec![Self::Nics { tester: nics.establish(rig)?.into(), nics }]);
        }
        let ours = if kind == Kind::Nat44 { &[Redirect, Xdp, TcFast, Tc][..] } else { &[Xdp] };
        let plan = |it| Plan { has_own_core: true, may_slow_down: true, ..Plan::new(it, kind.layout()) };
        let plans = rig.beside_peers(kind, ours)?.into_iter().map(plan);
        let in_lab = |mut testbed: Testbed| {
            for lane in testbed.tester.lanes() {
                lane.warm_up().with_context(|| testbed.plan.failed())?;
            }
            Ok(Self::Lab(testbed.into()))
        };
        testbed::establish_all(rig, plans, Protocol::Udp)?.into_iter().map(in_lab).collect()
    }

    pub fn name(&self) -> String {
        match self {
            Self::Lab(testbed) => testbed.plan.name.clone(),
            Self::Nics { nics, .. } => nics.to_string(),
        }
    }

    /// Has `work` use the flows, in both directions. With `tags`, each stream has so many tagged frames.
    pub fn load<T>(
        &mut self,
        (kind, size): (Kind, FrameSize),
        tags: usize,
        work: impl FnOnce(&[Stream], bool) -> Result<T>,
    ) -> Result<T> {
        let (tester, plan) = match self {
            Self::Lab(testbed) => (&mut testbed.tester, Some(&testbed.plan)),
            Self::Nics { tester, .. } => (&mut **tester, None),
        };
        let run = || {
            let mut streams = Vec::new();
            for lane in tester.lanes() {
                lane.check_sizes(&size.paddings(kind))?;
                lane.pad(size.paddings(kind));
                let frames =
                    lane.next_frames(lane.flows().len().max(FEWEST_FRAMES), |_, it| Step::Padded(it))?;
                let tagged = lane
                    .next_frames(tags, |number, padding| Step::Tagged { padding, number: number as u32 })?;
                streams.push(Stream { lane, frames, tagged });
            }
            work(&streams, plan.is_some())
        };
        run().map_err(|error| if let Some(plan) = plan { error.context(plan.failed()) } else { error })
    }

    /// The highest rate without loss, in both directions together (RFC 8219 §5.3, §7.1).
    pub fn throughput(&mut self, rig: &Rig, kind: Kind, size: FrameSize) -> Result<Best> {
        let before = if let Self::Lab(testbed) = self { Some(testbed.both_ways()?) } else { None };
        let best = self.load((kind, size), 0, |streams, is_lab| {
            // A NIC's queue is the sender's own, and what the gateway loses shows at the sink.
            let offer = |rate: Option<f64>| -> Result<Outcome> {
                let count = rate.map_or(rig.size(FLAT_OUT, RING), |rate| rig.frames_at(rate));
                let outcome = Pace { rate, count, may_overflow: is_lab }.offer(streams)?;
                Ok(Outcome { refused: if is_lab { outcome.refused } else { 0.0 }, ..outcome })
            };
            search::highest(offer)
        })?;
        if let (Self::Lab(testbed), Some(before)) = (self, before) {
            testbed.verify_hook(before)?;
        }
        Ok(best)
    }
}
