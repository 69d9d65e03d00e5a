//! The Tester of RFC 9693: both ends of the load. It opens flows, learns what the gateway makes of them,
//! and then times their packets.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::frames::{Direction, Flow, Frame, Protocol, Step};
use crate::load::Sender;
use crate::pace::{Pace, Stream};
use crate::sink::{RECORDS, Sink};

/// The frames a second that a lane falls back on, one after another. The last bounds the time of an untimed phase.
const SLOWER: [usize; 5] = [256_000, 64_000, 16_000, 4000, 1000];
/// A paced burst is this part of a second, so that a loss is soon seen and little is sent again.
const BURSTS_A_SECOND: usize = 20;

/// Fewer packets arrived than were sent. Those that did arrive were sound.
#[derive(Debug, thiserror::Error)]
#[error("{arrived} of {sent} packets arrived")]
pub struct Shortfall {
    arrived: usize,
    sent: usize,
}

impl Shortfall {
    /// Whether all packets arrived, for a trial that may lose some. Any other fault stays one.
    pub fn as_verdict(outcome: Result<()>) -> Result<bool> {
        match outcome {
            Err(error) if error.is::<Self>() => Ok(false),
            other => other.map(|()| true),
        }
    }
}

/// A lane is one direction through the gateway, with its sender and its sink.
pub struct Lane {
    pub sender: Sender,
    pub sink: Sink,
    /// The open flows, as the sender knows them.
    flows: Vec<Flow>,
    /// How many of them this pass has yet to send.
    left: usize,
    /// The padding of the timed packets, in turn.
    paddings: Vec<u16>,
    order: StdRng,
    may_slow_down: bool,
}

impl Lane {
    pub fn new(sender: Sender, sink: Sink) -> Self {
        Self {
            sender,
            sink,
            flows: Vec::new(),
            left: 0,
            paddings: vec![0],
            order: StdRng::seed_from_u64(1),
            may_slow_down: false,
        }
    }

    pub fn flows(&self) -> &[Flow] {
        &self.flows
    }

    /// Sends the next `count` packets, and returns the nanoseconds for each that arrived.
    pub fn round(&mut self, count: usize) -> Result<f64> {
        let frames = self.next_frames(count, |_, padding| Step::Padded(padding))?;
        let (arrived, elapsed) = self.deliver(&frames)?;
        ensure!(arrived > 0, "no packet arrived");
        Ok(elapsed.as_nanos() as f64 / arrived as f64)
    }

    /// A frame for each of the next `count` flows. `step` is given the frame's number among them, and its padding.
    pub fn next_frames(&mut self, count: usize, step: impl Fn(usize, u16) -> Step) -> Result<Vec<Frame>> {
        ensure!(!self.flows.is_empty(), "no flow is open");
        let frame = |number| {
            let flow = self.next_flow();
            self.sender.frame(flow, step(number, self.paddings[number % self.paddings.len()]))
        };
        (0..count).map(frame).collect()
    }

    /// Sends a checked sample of datagrams with each of these paddings.
    pub fn check_sizes(&mut self, paddings: &[u16]) -> Result<()> {
        let sample = self.flows[..self.flows.len().min(64)].to_vec();
        BTreeSet::from_iter(paddings)
            .into_iter()
            .try_for_each(|&it| self.carry(&sample, Step::Padded(it)).map(drop))
    }

    /// Gives the timed datagrams these paddings from now on.
    pub fn pad(&mut self, paddings: Vec<u16>) {
        self.paddings = paddings;
    }

    /// Sends a checked packet of every flow. That may be the first in its direction, so some flows
    /// send another, which takes the path that is then timed.
    pub fn warm_up(&mut self) -> Result<()> {
        let flows = self.flows.clone();
        self.carry(&flows, Step::Data)?;
        self.carry(&flows[..flows.len().min(1000)], Step::Data).map(drop)
    }

    /// Each pass has every flow once, in a new order. In the order of their making, flows would walk
    /// the gateway's memory in sequence, and the CPU would prefetch every entry.
    fn next_flow(&mut self) -> Flow {
        if self.left == 0 {
            self.flows.shuffle(&mut self.order);
            self.left = self.flows.len();
        }
        self.left -= 1;
        self.flows[self.left]
    }

    /// Sends a packet of each flow. All must arrive, sound and with the expected address. Returns the
    /// flows that they arrived as, and the time that they took.
    fn carry(&mut self, flows: &[Flow], step: Step) -> Result<(Vec<Flow>, Duration)> {
        let (mut seen, mut elapsed) = (Vec::with_capacity(flows.len()), Duration::ZERO);
        let (mut rate, mut slower) = (None, SLOWER.into_iter());
        while seen.len() < flows.len() {
            let most = rate.map_or(RECORDS, |rate| rate / BURSTS_A_SECOND);
            let sent = flows.len().min(seen.len() + most);
            let (arrived, time) = self.burst(&flows[seen.len()..sent], step, rate)?;
            let shortfall = Shortfall { arrived: seen.len() + arrived.len(), sent };
            if shortfall.arrived == sent {
                seen.extend(arrived);
                elapsed += time;
            } else if !self.may_slow_down {
                bail!(shortfall);
            } else if let Some(next) = slower.next() {
                // Translation hides which flows lost their packet, so the whole burst goes again.
                rate = Some(next);
            } else {
                let slowest = SLOWER[SLOWER.len() - 1];
                return Err(shortfall).context(format!("it loses packets even at {slowest} a second"));
            }
        }
        Ok((seen, elapsed))
    }

    /// The same, where the gateway may drop packets.
    pub fn offer(&mut self, flows: &[Flow], step: Step) -> Result<(Vec<Flow>, Duration)> {
        let (mut seen, mut elapsed) = (Vec::with_capacity(flows.len()), Duration::ZERO);
        for burst in flows.chunks(RECORDS) {
            let (arrived, time) = self.burst(burst, step, None)?;
            seen.extend(arrived);
            elapsed += time;
        }
        Ok((seen, elapsed))
    }

    /// The same for as many flows as the sink can record. Without a `rate` they go as fast as they are taken.
    fn burst(&mut self, flows: &[Flow], step: Step, rate: Option<usize>) -> Result<(Vec<Flow>, Duration)> {
        let frames = self.sender.frames(flows, step)?;
        self.sink.start_recording()?;
        let elapsed = if let Some(rate) = rate {
            let pace = Pace { rate: Some(rate as f64), count: frames.len(), may_overflow: false };
            let start = Instant::now();
            pace.offer(&[Stream { lane: self, frames, tagged: Vec::new() }])?;
            start.elapsed()
        } else {
            self.deliver(&frames)?.1
        };
        let arrived = self.sink.end_recording(step)?;
        ensure!(
            self.sink.strays()? == 0,
            "packets arrived with the wrong address, among {:?}",
            arrived.first()
        );
        Ok((arrived, elapsed))
    }

    /// How many of the frames arrived, and how long it took until the last of them did.
    fn deliver(&self, frames: &[Frame]) -> Result<(u64, Duration)> {
        let (before, start) = (self.sink.arrived()?, Instant::now());
        self.sender.send(frames)?;
        let (after, end) = self.sink.wait_for(before + frames.len() as u64)?;
        Ok((after - before, end - start))
    }
}

pub struct Tester {
    outbound: Lane,
    inbound: Lane,
}

impl Tester {
    pub fn new(outbound: Lane, inbound: Lane) -> Self {
        Self { outbound, inbound }
    }

    pub fn lane(&mut self, direction: Direction) -> &mut Lane {
        direction.order(&mut self.outbound, &mut self.inbound).0
    }

    /// The outbound lane, and the inbound one.
    pub fn lanes(&mut self) -> [&mut Lane; 2] {
        [&mut self.outbound, &mut self.inbound]
    }

    /// From now on, flows are opened, answered and warmed up as slowly as it takes to lose nothing (§4.2, §4.6).
    pub fn allow_slowing_down(&mut self) {
        self.lanes().into_iter().for_each(|lane| lane.may_slow_down = true);
    }

    /// Test phase 1 (§4.2): sends each flow's first packet, and returns the time that they took.
    pub fn open(&mut self, flows: &[Flow]) -> Result<Duration> {
        let (external, elapsed) = self.outbound.carry(flows, Step::Open).context("cannot open the flows")?;
        self.adopt(flows, external);
        Ok(elapsed)
    }

    /// Takes on flows that have been opened, and what the gateway has made of them.
    pub fn adopt(&mut self, flows: &[Flow], external: Vec<Flow>) {
        self.outbound.flows.extend(flows);
        self.inbound.flows.extend(external);
    }

    /// Answers every flow, which proves that the gateway holds them all at once (§4.6).
    pub fn validate(&mut self) -> Result<()> {
        let (external, mut opened) = (self.inbound.flows.clone(), self.outbound.flows.clone());
        let (first, rest) = external.split_at(external.len().min(1));
        let mut answered = Vec::new();
        // One goes ahead, for the gateway to find its neighbour.
        for flows in [first, rest] {
            answered.extend(self.inbound.carry(flows, Step::Answer).context("cannot answer the flows")?.0);
        }
        answered.sort_unstable();
        opened.sort_unstable();
        ensure!(answered == opened, "answers reached the wrong flows");
        opened.retain(|flow| flow.protocol == Protocol::Tcp);
        self.outbound.carry(&opened, Step::Data).context("cannot finish the handshakes").map(drop)
    }

    /// Opens the flows in a pseudorandom order (§4.4), and validates them.
    pub fn establish(&mut self, flows: Vec<Flow>) -> Result<()> {
        let flows = shuffled(flows);
        let (first, rest) = flows.split_at(flows.len().min(1));
        self.open(first)?;
        self.open(rest)?;
        self.validate()
    }
}

pub fn shuffled(mut flows: Vec<Flow>) -> Vec<Flow> {
    flows.shuffle(&mut StdRng::seed_from_u64(0));
    flows
}
