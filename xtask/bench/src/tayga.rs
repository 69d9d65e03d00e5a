//! tayga, in the place of a NAT64 or of SIIT.

use std::path::PathBuf;

use anyhow::Result;
use gateway::lab::{CLIENT6, HOME_LAN6, Namespace, PUBLIC, Process, peer_program, wait_for};

use crate::addressing::{PEERS, PREFIX, SERVERS6};
use crate::layout::Layout;
use crate::machine;

pub fn program() -> Result<PathBuf> {
    peer_program("tayga", "tayga")
}

/// As a NAT64 it has the public address for the one client: it is spared the NAT44 that usually follows it.
pub fn start(host: &Namespace, layout: Layout) -> Result<Process> {
    const CONFIG: &str = "/run/tayga.conf";
    let (ipv4, ipv6) = if layout == Layout::Siit {
        (PEERS.to_string(), SERVERS6.to_string())
    } else {
        host.delete_address("wan", &format!("{PUBLIC}/24"))?;
        host.add_address("wan", "203.0.113.2/24")?;
        (PUBLIC.to_string(), CLIENT6.to_string())
    };
    let addresses = format!("ipv4-addr 198.51.100.1\nipv6-addr {HOME_LAN6}\nprefix {PREFIX}");
    host.write(CONFIG, &format!("tun-device nat64\n{addresses}\nmap {ipv4} {ipv6}\n"))?;
    let program = program()?.display().to_string();
    host.output(&program, &["--config", CONFIG, "--mktun"])?;
    host.output("ip", &["link", "set", "nat64", "up", "txqueuelen", "20000"])?;
    for destination in [ipv4, PREFIX.to_string()] {
        host.output("ip", &["route", "add", &destination, "dev", "nat64"])?;
    }
    // It shares the sender's core, as a NAT in the kernel does, and runs whenever it has work.
    let core = machine::quiet_core()?.to_string();
    let daemon =
        host.spawn("nice", &["-n-20", "taskset", "-c", &core, &program, "--config", CONFIG, "--nodetach"])?;
    wait_for("tayga to open its device", || Ok(host.read("/sys/class/net/nat64/operstate")?.trim() == "up"))?;
    Ok(daemon)
}
