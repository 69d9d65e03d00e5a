//! When, and on which core, the kernel polls a gateway's links.

use std::collections::BTreeSet;
use std::env;
use std::fs::{self, File};

use anyhow::{Context, Result, bail};
use gateway::lab::{Namespace, cores};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

/// Left alone, a veth polls once for each packet. A NIC's interrupts are moderated, so that each
/// poll finds a batch.
pub fn batch_like_a_nic(host: &Namespace, interface: &str) -> Result<()> {
    host.write(&format!("/sys/class/net/{interface}/napi_defer_hard_irqs"), "100")?;
    host.write(&format!("/sys/class/net/{interface}/gro_flush_timeout"), "60000")
}

/// One core at a time polls a queue. XDP takes the queue of its core's number, modulo the count.
pub fn give_each_a_queue(host: &Namespace, interface: &str, cores: [usize; 2]) -> Result<()> {
    host.output("ethtool", &["--set-channels", interface, "rx", "2", "tx", "2"])?;
    cores.into_iter().try_for_each(|core| {
        let mask = format!("{:x}{}", 1_u32 << (core % 32), ",00000000".repeat(core / 32));
        host.write(&format!("/sys/class/net/{interface}/queues/tx-{}/xps_cpus", core % 2), &mask)
    })
}

/// The core for a sender that must leave the [quiet one](crate::machine::quiet_core) to the gateway.
pub fn sender_core() -> Result<usize> {
    let [.., core, _] = cores()?[..] else {
        bail!("this needs two cores: one for the sender, one for the gateway")
    };
    Ok(core)
}

/// A veth receives on the core that sent, unless it is polled by a thread. This gives it one, and pins that to `core`.
pub fn poll_on(host: &Namespace, interface: &str, core: usize) -> Result<()> {
    // The thread is known only as the one that is new, so rigs that run side by side take turns.
    let turn = File::open(env::current_exe()?)?;
    turn.lock()?;
    let before = threads(interface)?;
    host.write(&format!("/sys/class/net/{interface}/threaded"), "1")?;
    let [thread] = Vec::from_iter(&threads(interface)? - &before)[..] else {
        bail!("cannot find the kernel's thread that polls {interface}: a container hides it")
    };
    let mut only = CpuSet::new();
    only.set(core)?;
    sched_setaffinity(Pid::from_raw(thread), &only)
        .with_context(|| format!("cannot pin the poll of {interface}"))
}

fn threads(interface: &str) -> Result<BTreeSet<i32>> {
    let prefix = format!("napi/{interface}-");
    let polls = |entry: &fs::DirEntry| {
        fs::read_to_string(entry.path().join("comm")).is_ok_and(|name| name.starts_with(&prefix))
    };
    let entries = fs::read_dir("/proc")?.flatten().filter(polls);
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}
