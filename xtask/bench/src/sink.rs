//! Attaches the XDP programs of xtask/bench-ebpf. Each stays attached while its value lives.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, MapData, PerCpuArray, RingBuf};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use gateway::lab::Namespace;
use ipnet::Ipv4Net;

use crate::frames::{Carriage, Direction, Flow, NoChecksum, Step, TAG};

const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/bench.o"));

/// After this long with no arrival, the packets still missing are lost.
const SILENCE: Duration = Duration::from_millis(200);
/// The frames that a sink can record between two readings, unless it is given more room.
pub const RECORDS: usize = 16_384;
/// The room that a record takes in the ring, at most.
const RECORD_ROOM: usize = 128;
/// A sink times the frames whose numbers are below this.
pub const TAGS: usize = 4096;

/// Counts the load's packets and drops them.
pub struct Sink {
    carriage: Carriage,
    direction: Direction,
    arrivals: PerCpuArray<MapData, u64>,
    recording: Array<MapData, u32>,
    frames: RingBuf<MapData>,
    times: Array<MapData, u64>,
    _attached: Ebpf,
}

impl Sink {
    /// Expects packets whose near address is within `near`.
    pub fn attach(
        (host, interface): (&Namespace, &str),
        carriage: Carriage,
        direction: Direction,
        near: Ipv4Net,
        records: usize,
    ) -> Result<Self> {
        let (offset, bits) = carriage.near_word(direction, near.network());
        let expected = [(offset as u32).to_ne_bytes(), bits.octets(), near.netmask().octets()];
        let tag = [(carriage.payload_offset() as u32).to_ne_bytes(), TAG];
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .override_global("EXPECTED", &expected, true)
            .override_global("TAG", &tag, true)
            .map_max_entries("FRAMES", (records * RECORD_ROOM).next_power_of_two().try_into()?)
            .map_max_entries("TIMES", TAGS as u32)
            .load(OBJECT)?;
        attach(&mut ebpf, "sink", host, interface)?;
        let mut map = |name| ebpf.take_map(name).with_context(|| format!("the object has no {name}"));
        Ok(Self {
            carriage,
            direction,
            arrivals: map("ARRIVALS")?.try_into()?,
            recording: map("RECORDING")?.try_into()?,
            frames: map("FRAMES")?.try_into()?,
            times: map("TIMES")?.try_into()?,
            _attached: ebpf,
        })
    }

    pub fn start_recording(&mut self) -> Result<()> {
        Ok(self.recording.set(0, 1, 0)?)
    }

    /// Checks each frame that was recorded, and returns their flows.
    pub fn end_recording(&mut self, step: Step) -> Result<Vec<Flow>> {
        self.recording.set(0, 0, 0)?;
        let (mut flows, mut unchecked) = (Vec::new(), 0);
        while let Some(record) = self.frames.next() {
            // A record is the frame's start and its length. Only padding lies beyond that start.
            let (start, len) = record.split_last_chunk().context("a record is cut short")?;
            let mut frame = start.to_vec();
            frame.resize(u16::from_ne_bytes(*len).into(), 0);
            let flow = self
                .carriage
                .decode(&frame, self.direction, step)
                .or_else(|error| error.downcast().map(|NoChecksum(flow)| flow).inspect(|_| unchecked += 1));
            let shown = &frame[..frame.len().min(start.len())];
            flows.push(flow.with_context(|| format!("a bad frame arrived: {shown:02x?}"))?);
        }
        // One checksum in 65,536 comes to zero, and tayga sends that as zero, where RFC 768 has ones.
        ensure!(unchecked <= 3 + flows.len() / 4096, "{unchecked} datagrams arrived without a checksum");
        Ok(flows)
    }

    /// When the frame with this number last arrived, by the monotonic clock. Zero if it never has.
    pub fn arrival_of(&self, number: usize) -> Result<Duration> {
        Ok(Duration::from_nanos(self.times.get(&number.try_into()?, 0)?))
    }

    /// Packets that came with the expected address.
    pub fn arrived(&self) -> Result<u64> {
        self.count(0)
    }

    /// Packets that came with any other.
    pub fn strays(&self) -> Result<u64> {
        self.count(1)
    }

    /// Waits until `total` packets have arrived or no more come. Returns the count, and when it last rose.
    pub fn wait_for(&self, total: u64) -> Result<(u64, Instant)> {
        let (mut count, mut last_rise) = (self.arrived()?, Instant::now());
        // Spins, because a sleep would last longer than the packets still queued do.
        while count < total && last_rise.elapsed() < SILENCE {
            let now = self.arrived()?;
            if now > count {
                (count, last_rise) = (now, Instant::now());
            }
        }
        Ok((count, last_rise))
    }

    fn count(&self, slot: u32) -> Result<u64> {
        Ok(self.arrivals.get(&slot, 0)?.iter().sum())
    }
}

/// Sends all that comes in on one interface out of another, untouched.
pub fn redirect(host: &Namespace, from: &str, to: &str) -> Result<Ebpf> {
    let mut ebpf =
        EbpfLoader::new().btf(None).override_global("EGRESS", &host.index(to)?, true).load(OBJECT)?;
    attach(&mut ebpf, "redirect", host, from)?;
    Ok(ebpf)
}

fn attach(ebpf: &mut Ebpf, name: &str, host: &Namespace, interface: &str) -> Result<()> {
    let program: &mut Xdp =
        ebpf.program_mut(name).with_context(|| format!("the object has no {name}"))?.try_into()?;
    program.load()?;
    host.run(|| program.attach(interface, XdpMode::default()))
        .with_context(|| format!("cannot attach {name} to {interface}"))?;
    Ok(())
}
