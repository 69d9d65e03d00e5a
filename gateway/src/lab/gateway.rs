//! A `portgate run` inside a host, with its files and its log.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Pid;
use serde_json::Value;
use socket2::{Domain, SockAddr, Socket, Type};
use toml::Table;

use super::{Namespace, Process, stdout_of, wait_for};
use crate::admin::{self, Query};

/// One gateway. Its paths are the same in every host, because each host has its own mounts.
pub struct Gateway {
    name: String,
    host: Namespace,
    program: PathBuf,
    daemon: Mutex<Option<Process>>,
}

impl Gateway {
    pub const CONFIG: &str = "/run/lab/portgate.toml";
    pub const LOG: &str = "/run/lab/portgate.log";
    pub const STATE_DIR: &str = "/run/lab/state";
    pub const RUN_DIR: &str = "/run/portgate";
    pub const PIN_DIR: &str = "/sys/fs/bpf/portgate";

    /// Writes the configuration of a gateway on `host`, and does not start it yet.
    pub fn new(name: &str, host: &Namespace, program: &Path, wan: &str, lans: &[&str]) -> Result<Self> {
        let (state_dir, run_dir, pin_dir, lans) =
            (Self::STATE_DIR, Self::RUN_DIR, Self::PIN_DIR, lans.to_vec());
        let config = toml::toml! {
            state_dir = state_dir
            run_dir = run_dir
            pin_dir = pin_dir
            [wan]
            interface = wan
            [lan]
            interfaces = lans
        };
        host.run(|| fs::create_dir_all(Self::STATE_DIR))?;
        host.write(Self::CONFIG, &config.to_string())?;
        host.write(Self::LOG, "")?;
        Ok(Self { name: name.into(), host: host.clone(), program: program.into(), daemon: Mutex::default() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn host(&self) -> &Namespace {
        &self.host
    }

    /// Merges TOML into the configuration file, key by key. A running daemon is not told.
    pub fn configure(&self, toml: &str) -> Result<()> {
        let mut config: Table = self.host.read(Self::CONFIG)?.parse()?;
        merge(&mut config, toml.parse().with_context(|| format!("bad TOML for {}", self.name))?);
        self.host.write(Self::CONFIG, &config.to_string())
    }

    /// Starts the daemon and waits until it serves.
    pub fn start(&self) -> Result<()> {
        self.start_with(self.command(&["run"]))
    }

    /// The same, with a command of the caller's that becomes `portgate run`.
    pub fn start_with(&self, mut command: Command) -> Result<()> {
        let mut slot = self.daemon();
        ensure!(slot.is_none(), "the gateway {} is running already", self.name);
        let log = self.host.run(|| File::options().append(true).open(Self::LOG))?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let mut daemon = Process::spawn(command)?;
        // In an emulated machine, the verifier alone can take half a minute.
        super::wait_within(4 * super::PATIENCE, "it to serve", || match daemon.exit_status()? {
            Some(status) => bail!("it ended with {status}"),
            None => Ok(self.has_control_socket()?
                && (self.ask_status().is_ok() || self.command(&["status"]).output()?.status.success())),
        })
        .map_err(|why| {
            anyhow::anyhow!("the gateway {} did not start: {why}\n{}", self.name, self.log().trim())
        })?;
        *slot = Some(daemon);
        Ok(())
    }

    /// This check is cheap, while `portgate status` at every poll would slow the start that it waits for.
    fn has_control_socket(&self) -> Result<bool> {
        Ok(self.host.read("/proc/thread-self/net/unix")?.lines().any(|socket| socket.ends_with(".sock")))
    }

    /// Ends the daemon by SIGTERM, which leaves the data path forwarding.
    pub fn stop(&self) -> Result<()> {
        let status = self.end(Signal::SIGTERM)?;
        ensure!(status.success(), "the gateway {} ended with {status}", self.name);
        Ok(())
    }

    /// Ends the daemon by SIGKILL.
    pub fn kill(&self) -> Result<()> {
        self.end(Signal::SIGKILL).map(drop)
    }

    /// The process that listens on the control socket, whoever has started it.
    pub(super) fn serving_pid(&self) -> Option<Pid> {
        let socket = self.host.run(|| {
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.connect(&SockAddr::unix(admin::socket_path(Path::new(Self::RUN_DIR)))?).map(|()| socket)
        });
        Some(Pid::from_raw(getsockopt(&socket.ok()?, PeerCredentials).ok()?.pid()))
    }

    /// Ends the daemon that serves, if there is one, and this value's own. One that does not heed SIGTERM is killed.
    pub(super) fn stop_whichever_serves(&self) -> Result<()> {
        if let Some(pid) = self.serving_pid() {
            // A process that has ended has left its namespace, even while nobody has reaped it.
            let has_ended = || Ok(fs::read_link(format!("/proc/{pid}/ns/net")).is_err());
            kill(pid, Signal::SIGTERM)?;
            if super::wait_within(super::PATIENCE / 3, "the daemon to end", has_ended).is_err() {
                kill(pid, Signal::SIGKILL)?;
                wait_for("the daemon to end", has_ended)?;
            }
        }
        drop(self.daemon().take());
        Ok(())
    }

    pub fn restart(&self) -> Result<()> {
        self.stop()?;
        self.start()
    }

    /// Has the daemon read its file again, and waits. The error is the daemon's reason to refuse it.
    pub fn reload(&self) -> Result<()> {
        let before = self.count("/reloads/count")?;
        self.signal(Signal::SIGHUP)?;
        wait_for("the reload", || Ok(self.count("/reloads/count")? > before))?;
        self.status()?["reloads"]["error"].as_str().map_or(Ok(()), |error| bail!("{error}"))
    }

    /// [`configure`](Self::configure), then [`reload`](Self::reload).
    pub fn reconfigure(&self, toml: &str) -> Result<()> {
        self.configure(toml)?;
        self.reload()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.daemon().as_mut().with_context(|| self.not_running())?.signal(signal)
    }

    pub fn is_running(&self) -> bool {
        self.daemon().as_mut().is_some_and(|daemon| matches!(daemon.exit_status(), Ok(None)))
    }

    /// The daemon's process id, from its start until it is stopped or killed.
    pub fn pid(&self) -> Option<u32> {
        self.daemon().as_ref().map(Process::id)
    }

    /// `portgate ARGUMENTS --config FILE`, inside the gateway's host.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.host.command(&self.program);
        command.args(arguments).args(["--config", Self::CONFIG]);
        command
    }

    /// Runs [`command`](Self::command), which must succeed, and returns what it printed.
    pub fn output(&self, arguments: &[&str]) -> Result<String> {
        stdout_of(&mut self.command(arguments))
    }

    /// `portgate status --json`.
    pub fn status(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.output(&["status", "--json"])?)?)
    }

    /// Reads the status straight from the control socket. Tests poll the status, and a process for each
    /// poll would slow them.
    pub(super) fn ask_status(&self) -> Result<Value> {
        self.host.run(|| admin::ask(Path::new(Self::RUN_DIR), &Query::Status))
    }

    /// Waits until the gateway reports this public address, which it may first have to ask for.
    pub fn wait_for_public_address(&self, address: Ipv4Addr) -> Result<()> {
        let what = format!("{} to report {address}", self.name);
        wait_for(&what, || Ok(self.ask_status()?["public_address"] == address.to_string()))
    }

    /// `portgate mappings --json`.
    pub fn mappings(&self) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(&self.output(&["mappings", "--json"])?)?)
    }

    /// A number in the status, by JSON pointer: `/packets/xdp`, `/sessions`.
    pub fn count(&self, pointer: &str) -> Result<u64> {
        let status = self.ask_status()?;
        status.pointer(pointer).and_then(Value::as_u64).with_context(|| format!("no {pointer} in {status}"))
    }

    /// All that the daemon has printed, over all its runs.
    pub fn log(&self) -> String {
        self.host.read(Self::LOG).unwrap_or_else(|error| format!("{error:#}"))
    }

    fn end(&self, signal: Signal) -> Result<ExitStatus> {
        let mut daemon = self.daemon().take().with_context(|| self.not_running())?;
        daemon.signal(signal)?;
        daemon.wait()
    }

    fn daemon(&self) -> MutexGuard<'_, Option<Process>> {
        self.daemon.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn not_running(&self) -> String {
        format!("the gateway {} is not running", self.name)
    }
}

impl Drop for Gateway {
    /// The log goes away with the host, and a failed test needs it.
    fn drop(&mut self) {
        if std::thread::panicking() {
            let status = self.status().map_or_else(|_| "none".into(), |status| status.to_string());
            eprintln!("---- gateway {} ----\n{}status: {status}", self.name, self.log());
        }
    }
}

fn merge(base: &mut Table, extra: Table) {
    for (key, value) in extra {
        match (base.get_mut(&key), value) {
            (Some(toml::Value::Table(section)), toml::Value::Table(keys)) => merge(section, keys),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
