//! Someone else's daemon in a lab.

use std::fs::File;
use std::process::{Command, Stdio};

use gateway::lab::{Namespace, Process, wait_for};

/// A failed test prints its log.
pub struct Daemon {
    host: Namespace,
    log: String,
    process: Process,
}

impl Daemon {
    /// Returns once it has printed `ready`.
    pub fn start(host: &Namespace, name: &str, mut command: Command, ready: &str) -> Self {
        let log = format!("/run/{name}.log");
        let file = host.run(|| File::create(&log)).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        let mut daemon = Self { host: host.clone(), log, process: Process::spawn(command).unwrap() };
        wait_for(ready, || {
            assert_eq!(daemon.process.exit_status()?, None, "{name} ended");
            Ok(host.read(&daemon.log)?.contains(ready))
        })
        .unwrap();
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- {} ----\n{}", self.log, self.host.read(&self.log).unwrap_or_default());
        }
    }
}
