//! The machine that the figures come from.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use gateway::lab::cores;
use nix::sys::utsname::uname;

#[derive(PartialEq, serde::Deserialize, serde::Serialize)]
pub struct Machine {
    pub cpu: String,
    pub cores: usize,
    pub kernel: String,
}

impl Machine {
    pub fn describe() -> Result<Self> {
        let (system, cpuinfo) = (uname()?, std::fs::read_to_string("/proc/cpuinfo")?);
        let model =
            cpuinfo.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1));
        Ok(Self {
            cpu: model.map_or_else(|| system.machine().display().to_string(), String::from),
            cores: std::thread::available_parallelism()?.get(),
            kernel: system.release().display().to_string(),
        })
    }

    pub fn is_emulated(&self) -> bool {
        self.cpu.contains("QEMU TCG")
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let emulated = if self.is_emulated() { "**Emulated**: " } else { "" };
        write!(f, "{emulated}{}, {} cores, Linux {}", self.cpu, self.cores, self.kernel)
    }
}

/// The first core takes most of a machine's interrupts, so one-core measures use the last.
pub fn quiet_core() -> Result<usize> {
    cores()?.pop().context("the rig may use no core")
}

/// A setting of the whole machine, which the rig only reads: `max` or `buckets`.
pub fn conntrack(setting: &str) -> Result<usize> {
    let path = format!("/proc/sys/net/netfilter/nf_conntrack_{setting}");
    Ok(std::fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?.trim().parse()?)
}

/// The sessions that conntrack holds in one namespace without evicting any.
pub fn conntrack_capacity() -> Result<usize> {
    Ok(conntrack("max")?.saturating_sub(100))
}

/// The bytes in use in the slab caches from which BPF maps and conntrack take their entries.
pub fn slab_bytes() -> Result<u64> {
    let caches = std::fs::read_to_string("/proc/slabinfo").context("cannot read /proc/slabinfo")?;
    let bytes = |line: &str| {
        let [name, objects, _, size, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let counts = name == "nf_conntrack" || (name.starts_with("kmalloc-") && !name.contains("rcl"));
        counts.then(|| Some(objects.parse::<u64>().ok()? * size.parse::<u64>().ok()?))?
    };
    Ok(caches.lines().filter_map(bytes).sum())
}

/// Gives the kernel some seconds to free the tables of labs that have ended, which it does in the background.
pub fn settle() -> Result<()> {
    for _ in 0..20 {
        let before = slab_bytes()?;
        std::thread::sleep(Duration::from_millis(200));
        if slab_bytes()? + (128 << 10) > before {
            break;
        }
    }
    Ok(())
}
