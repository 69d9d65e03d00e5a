//! Attaches the XDP programs of xtask/bench-ebpf. Each stays attached while its value lives.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::maps::{Array, MapData, PerCpuArray, RingBuf};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use gateway::lab::Namespace;
use ipnet::Ipv4Net;

use crate::frames::{Carriage, Direction, Flow, Step};

/// After this long with no arrival, the packets still missing are lost.
const SILENCE: Duration = Duration::from_millis(200);
/// The frames that a sink can record between two readings.
pub const RECORDS: usize = 16_384;

/// Counts the load's packets and drops them.
pub struct Sink {
    carriage: Carriage,
    direction: Direction,
    arrivals: PerCpuArray<MapData, u64>,
    recording: Array<MapData, u32>,
    frames: RingBuf<MapData>,
    _attached: Ebpf,
}

impl Sink {
    /// Expects packets whose near address is within `near`.
    pub fn attach(
        object: &Path,
        (host, interface): (&Namespace, &str),
        carriage: Carriage,
        direction: Direction,
        near: Ipv4Net,
    ) -> Result<Self> {
        let (offset, bits) = carriage.near_word(direction, near.network());
        let expected = [(offset as u32).to_ne_bytes(), bits.octets(), near.netmask().octets()];
        let mut ebpf = EbpfLoader::new().override_global("EXPECTED", &expected, true).load_file(object)?;
        attach(&mut ebpf, "sink", host, interface)?;
        let mut map = |name| ebpf.take_map(name).with_context(|| format!("the object has no {name}"));
        Ok(Self {
            carriage,
            direction,
            arrivals: map("ARRIVALS")?.try_into()?,
            recording: map("RECORDING")?.try_into()?,
            frames: map("FRAMES")?.try_into()?,
            _attached: ebpf,
        })
    }

    pub fn start_recording(&mut self) -> Result<()> {
        Ok(self.recording.set(0, 1, 0)?)
    }

    /// Checks each frame that was recorded, and returns their flows.
    pub fn end_recording(&mut self, step: Step) -> Result<Vec<Flow>> {
        self.recording.set(0, 0, 0)?;
        let mut flows = Vec::new();
        while let Some(frame) = self.frames.next() {
            let flow = self.carriage.decode(&frame, self.direction, step);
            flows.push(flow.with_context(|| format!("a bad frame arrived: {:02x?}", &*frame))?);
        }
        Ok(flows)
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
pub fn redirect(object: &Path, host: &Namespace, from: &str, to: &str) -> Result<Ebpf> {
    let mut ebpf = EbpfLoader::new().override_global("EGRESS", &host.index(to)?, true).load_file(object)?;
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
