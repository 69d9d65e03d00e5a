//! A gateway that grants mappings, portgate or miniupnpd, in a lab of its own.

use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use gateway::lab::{CLIENT, Lab, Miniupnpd, PUBLIC, REMOTE, Topology};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use tempfile::TempDir;

use crate::daemon;
use crate::interrupt::Cleanup;
use crate::rig::Rig;
use crate::statistics::Spread;

/// A lab's own files are in memory, where a commit costs nothing.
const DISK: &str = "/var/tmp";
/// One host stands for many.
pub const NO_QUOTA: &str = "policy.mappings_per_subscriber = 131072";

pub struct Server {
    pub name: &'static str,
    miniupnpd: Option<Miniupnpd>,
    pub lab: Lab,
    state: State,
}

/// A folder on the disk, which goes when this value does, or at Ctrl-C.
struct State {
    path: PathBuf,
    _cleanup: Cleanup,
}

impl Server {
    pub fn portgate(rig: &Rig) -> Result<Self> {
        rig.doing("setting up portgate");
        let state = state_dir()?;
        let config = format!("state_dir = '{}'\n{NO_QUOTA}", state.path.display());
        let lab = Topology::home().config("home", &config).build(&rig.portgate)?;
        daemon::start(lab.gateway("home"))?;
        Ok(Self { name: "portgate", miniupnpd: None, lab, state })
    }

    pub fn miniupnpd(rig: &Rig) -> Result<Self> {
        rig.doing("setting up miniupnpd");
        let (state, lab) = (state_dir()?, Topology::home().router("home").build(&rig.portgate)?);
        let leases = format!("lease_file={}/leases", state.path.display());
        let daemon = Miniupnpd::start(lab.host("home"), "wan", "lan", &leases)?;
        Ok(Self { name: "miniupnpd", miniupnpd: Some(daemon), lab, state })
    }

    pub fn pid(&self) -> Result<u32> {
        let peer = self.miniupnpd.as_ref().map(Miniupnpd::pid);
        peer.or_else(|| self.lab.gateway("home").pid()).context("the daemon is not running")
    }

    /// Writes out whatever is dirty on the file system that has the daemon's state.
    pub fn sync(&self) -> Result<()> {
        Ok(nix::unistd::syncfs(std::fs::File::open(&self.state.path)?)?)
    }
}

/// Fails unless a datagram from outside reaches this UDP port of the client.
pub fn check_forwards(lab: &Lab, port: u16) -> Result<()> {
    let (inside, outside) = (lab.host("client").udp((CLIENT, port))?, lab.host("remote").udp((REMOTE, 0))?);
    outside.send_to(b"knock", (PUBLIC, port))?;
    inside.recv(&mut [0; 8]).map(drop).with_context(|| format!("the mapping of port {port} does not forward"))
}

/// Fails unless portgate holds this many explicit mappings.
pub fn check_count(lab: &Lab, expected: usize) -> Result<()> {
    for gateway in lab.gateways() {
        let held = gateway.count("/mappings")?;
        ensure!(held == expected as u64, "portgate holds {held} mappings in place of {expected}");
    }
    Ok(())
}

/// What the disk takes to make a page durable.
pub fn sync_microseconds() -> Result<Spread> {
    let mut file = tempfile::tempfile_in(DISK)?;
    let mut sync = || -> Result<f64> {
        let start = Instant::now();
        file.write_all(&[1; 4096])?;
        file.sync_data()?;
        Ok(start.elapsed().as_secs_f64() * 1e6)
    };
    Ok(Spread::of((0..21).map(|_| sync()).collect::<Result<Vec<_>>>()?))
}

fn state_dir() -> Result<State> {
    ensure!(
        statfs(DISK)?.filesystem_type() != TMPFS_MAGIC,
        "{DISK} is not on a disk, so nothing would be durable"
    );
    let folder = TempDir::with_prefix_in("portgate-bench-", DISK)
        .with_context(|| format!("cannot write in {DISK}"))?;
    let path = folder.keep();
    let doomed = path.clone();
    // At Ctrl-C the daemon still runs, and may add a file meanwhile.
    let remove = move || _ = (0..10).find(|_| std::fs::remove_dir_all(&doomed).is_ok());
    Ok(State { path, _cleanup: Cleanup::new(remove) })
}
