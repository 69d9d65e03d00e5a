//! Attaches the XDP programs of xtask/bench-ebpf. Each stays attached while its value lives.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::maps::{MapData, PerCpuArray};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use gateway::lab::Namespace;

/// After this long with no arrival, the packets still missing are lost.
const SILENCE: Duration = Duration::from_millis(200);

/// Counts UDP packets and drops them.
pub struct Sink {
    arrivals: PerCpuArray<MapData, u64>,
    _attached: Ebpf,
}

impl Sink {
    pub fn attach(
        object: &Path,
        host: &Namespace,
        interface: &str,
        from: Ipv4Addr,
        to: Ipv4Addr,
    ) -> Result<Self> {
        let addresses = [from.octets(), to.octets()];
        let mut ebpf = EbpfLoader::new().override_global("ADDRESSES", &addresses, true).load_file(object)?;
        attach(&mut ebpf, "sink", host, interface)?;
        let arrivals = ebpf.take_map("ARRIVALS").context("the object has no ARRIVALS")?.try_into()?;
        Ok(Self { arrivals, _attached: ebpf })
    }

    /// Packets that came with the expected addresses.
    pub fn arrived(&self) -> Result<u64> {
        self.count(0)
    }

    /// Packets that came with any other addresses.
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
    host.run(|| program.attach(interface, XdpMode::Driver))
        .with_context(|| format!("cannot attach {name} to {interface}"))?;
    Ok(())
}
