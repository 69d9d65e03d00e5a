//! The machine that the figures come from.

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::utsname::uname;
use nix::unistd::Pid;

#[derive(serde::Serialize)]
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
}

/// Keeps this thread where it is. A veth receives on the core that sent, so the whole path runs there.
pub fn pin_to_one_core() -> Result<()> {
    let mut cores = CpuSet::new();
    cores.set(sched_getcpu()?)?;
    sched_setaffinity(Pid::from_raw(0), &cores).context("cannot pin the sender to one core")
}
