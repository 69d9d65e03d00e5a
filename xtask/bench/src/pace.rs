//! Offers frames at a rate, from a core that is not the gateway's.
//!
//! A veth's ring has 256 places, and refuses a frame when it is full. A NIC's has thousands, and loses the frame. So the
//! sender holds refused frames back, as far as a NIC's ring would, and counts a loss beyond that.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gateway::lab::PATIENCE;
use nix::time::{ClockId, clock_gettime};

use crate::frames::Frame;
use crate::load::{BATCH, Batcher};
use crate::tester::Lane;

/// The frames that may wait for the gateway.
pub const RING: usize = 4096;
/// A backlog is the gateway's doing if it has refused one of the last so many frames.
const RECENT: usize = 512;
/// A sender that has not looked at the clock for so long has lost its core. It then makes up for no frame.
const STALL: Duration = Duration::from_micros(500);
/// After a refusal the sender keeps off the ring for so long, or it would slow the gateway's work on it.
const BACK_OFF: Duration = Duration::from_micros(20);

/// One direction's frames, which are sent round and round.
pub struct Stream<'a> {
    pub lane: &'a Lane,
    pub frames: Vec<Frame>,
    /// These take the place of other frames, evenly spread over the trial.
    pub tagged: Vec<Frame>,
}

#[derive(Clone, Copy)]
pub struct Pace {
    /// Frames a second, in all streams together. Without it they go as fast as the gateway takes them.
    pub rate: Option<f64>,
    pub count: usize,
    /// Whether the trial ends at the first frame that finds [`RING`] others waiting.
    pub may_overflow: bool,
}

pub struct Outcome {
    pub is_lossless: bool,
    /// The share of the sender's time in which the ring was full.
    pub refused: f64,
    /// The frames a second that were sent, up to the arrival of the last.
    pub rate: f64,
    /// For each stream, when its tagged frames came to the gateway.
    pub departures: Vec<Vec<Duration>>,
}

/// A stream under way.
struct Progress<'a> {
    stream: &'a Stream<'a>,
    batcher: Batcher<'a>,
    arrived_before: u64,
    sent: usize,
    /// Every so many frames, one is tagged.
    spacing: usize,
    departures: Vec<Duration>,
}

/// By the clock that the sink reads too.
fn now() -> Result<Duration> {
    Ok(clock_gettime(ClockId::CLOCK_MONOTONIC)?.into())
}

impl Pace {
    pub fn offer(self, streams: &[Stream]) -> Result<Outcome> {
        let each = self.count.div_ceil(streams.len());
        let mut under_way = streams.iter().map(|it| Progress::new(it, each)).collect::<Result<Vec<_>>>()?;
        let (count, start, begun) = (each * streams.len(), now()?, Instant::now());
        let time_of = |frames: usize| {
            self.rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(frames as f64 / rate))
        };
        // The schedule begins at `origin`, which moves on by whatever time the sender itself loses.
        let (mut origin, mut looked, mut moved) = (start, start, start);
        let (mut sent, mut refused_at, mut refused, mut has_overflowed) = (0, None, Duration::ZERO, false);
        while sent < count {
            let time = now()?;
            if time - looked > STALL {
                origin += time - looked;
            }
            looked = time;
            let due = self
                .rate
                .map_or(count, |rate| (time.saturating_sub(origin).as_secs_f64() * rate) as usize + 1);
            let backlog = due.min(count).saturating_sub(sent);
            let is_gateways = refused_at.is_some_and(|at| sent < at + RECENT);
            if self.rate.is_some() && backlog > RING {
                has_overflowed = is_gateways && self.may_overflow;
                if has_overflowed {
                    break;
                } else if !is_gateways {
                    origin += time_of(backlog - BATCH);
                }
            }
            let Some(next) = under_way.iter_mut().min_by_key(|it| it.sent).filter(|_| backlog > 0) else {
                continue;
            };
            let wanted = backlog.min(BATCH / streams.len()).min(each - next.sent);
            // A frame that the gateway has kept waiting came to it when it was due.
            let departure = |place| if is_gateways { time.min(origin + time_of(sent + place)) } else { time };
            let taken = next.send(wanted, departure)?;
            sent += taken;
            if taken > 0 {
                moved = time;
            }
            if taken < wanted {
                ensure!(time - moved < PATIENCE, "the gateway has stopped taking packets");
                refused_at = Some(sent);
                let until = now()? + BACK_OFF;
                while now()? < until {}
                refused += BACK_OFF;
            }
        }
        let (mut is_lossless, mut end) = (!has_overflowed, Instant::now());
        for Progress { stream, arrived_before, sent, .. } in &under_way {
            let (arrived, last) = stream.lane.sink.wait_for(arrived_before + *sent as u64)?;
            ensure!(stream.lane.sink.strays()? == 0, "packets arrived with the wrong address");
            is_lossless &= arrived - arrived_before >= *sent as u64;
            end = if is_lossless { last } else { end };
        }
        Ok(Outcome {
            is_lossless,
            refused: refused.as_secs_f64() / (end - begun).as_secs_f64(),
            rate: sent as f64 / (end - begun).as_secs_f64(),
            departures: under_way.into_iter().map(|it| it.departures).collect(),
        })
    }
}

impl<'a> Progress<'a> {
    fn new(stream: &'a Stream, count: usize) -> Result<Self> {
        let (batcher, arrived_before) = (stream.lane.sender.batcher(), stream.lane.sink.arrived()?);
        let spacing = (count / stream.tagged.len().max(1)).max(1);
        Ok(Self { stream, batcher, arrived_before, sent: 0, spacing, departures: Vec::new() })
    }

    /// Returns how many frames were taken. `departure` is given a frame's place in this batch.
    fn send(&mut self, count: usize, departure: impl Fn(usize) -> Duration) -> Result<usize> {
        let (Stream { frames, tagged, .. }, first, spacing) = (self.stream, self.sent, self.spacing);
        let tag = |number: usize| tagged.get(number / spacing).filter(|_| number.is_multiple_of(spacing));
        let batch =
            (first..first + count).map(|number| tag(number).unwrap_or(&frames[number % frames.len()]));
        let taken = self.batcher.send(batch)?;
        self.departures.extend((0..taken).filter(|place| tag(first + place).is_some()).map(departure));
        self.sent += taken;
        Ok(taken)
    }
}
