//! Ends what `lab exec` has left running in a lab's hosts, since it would keep them alive.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, parent_id};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::fstat;
use nix::unistd::Pid;

use super::Kept;
use crate::lab::{Namespace, wait_for};

/// A process beside the keeper, which ends the occupants if the keeper is killed.
pub struct Janitor(Child);

impl Janitor {
    pub fn start(lab: &str, program: &Path) -> Result<Self> {
        let mut command = Command::new(program);
        command.args(["lab", "janitor", &format!("--name={lab}")]).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        Ok(Self(command.spawn().context("cannot start the lab's janitor")?))
    }

    pub fn dismiss(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The janitor's work. Its standard input is a pipe from the keeper.
///
/// This process holds the hosts meanwhile, so that no other namespace can get the number of one of them.
pub fn end_after_keeper(lab: &str) -> Result<()> {
    let kept = Kept::find(lab)?;
    ensure!(kept.status.pid == parent_id(), "another keeper has the lab '{lab}'");
    let hosts = kept.status.layout.hosts.iter().map(|host| kept.namespace_of(&host.name));
    let hosts = hosts.collect::<Result<Vec<_>>>()?;
    drop(kept);
    io::copy(&mut io::stdin(), &mut io::sink())?;
    end_occupants(hosts.iter())
}

/// Kills each process in these hosts, and those that it forks meanwhile.
pub fn end_occupants<'a>(hosts: impl Iterator<Item = &'a Namespace>) -> Result<()> {
    let hosts = hosts.map(|host| fstat(host.network_descriptor()).map(|it| (it.st_dev, it.st_ino)));
    let hosts = hosts.collect::<Result<HashSet<_>, _>>()?;
    wait_for("the lab's processes to end", || {
        let mut is_empty = true;
        for entry in fs::read_dir("/proc")?.flatten() {
            let Some(pid) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else { continue };
            if fs::metadata(entry.path().join("ns/net")).is_ok_and(|it| hosts.contains(&(it.dev(), it.ino())))
            {
                // The occupant may have ended by itself meanwhile.
                let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
                is_empty = false;
            }
        }
        Ok(is_empty)
    })
}
