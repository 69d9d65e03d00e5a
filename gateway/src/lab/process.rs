//! Programs that run in a lab, and never outlive it.

use std::env;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc;
use std::thread;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::wait_for;

/// A program in the background. Dropping this value kills it.
pub struct Process {
    child: Child,
    _keeps_parent_thread: mpsc::Sender<()>,
}

impl Process {
    /// Starts a command that came from [`Namespace::command`](super::Namespace::command).
    pub fn spawn(mut command: Command) -> Result<Self> {
        let program = command.get_program().display().to_string();
        let (report, started) = mpsc::channel();
        let (keep, released) = mpsc::channel();
        // The kernel kills the child when the *thread* that forked it ends, so it gets its own.
        thread::spawn(move || {
            let _ = report.send(command.spawn());
            drop(command);
            let _ = released.recv();
        });
        let child = started.recv()?.with_context(|| format!("cannot run {program}"))?;
        Ok(Self { child, _keeps_parent_thread: keep })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The child itself, for its pipes.
    pub fn child(&mut self) -> &mut Child {
        &mut self.child
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Sends a signal, unless the process has ended: its id may then be another's.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if self.exit_status()?.is_none() {
            kill(Pid::from_raw(self.id().try_into()?), signal)?;
        }
        Ok(())
    }

    /// Waits for its end, within the lab's patience.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to end", || Ok(self.exit_status()?.is_some()))?;
        Ok(self.child.wait()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a command to its end and returns what it printed. A failure carries all of its output.
pub fn stdout_of(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}: is it installed?"))?;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed ({}):\n{stdout}{stderr}", output.status);
    Ok(stdout)
}

/// A file or folder that `cargo xtask test` has put in `~/.cache/portgate`.
pub fn cached_tool(path: &str) -> Result<PathBuf> {
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache"))).context("no home folder")?;
    let tool = cache.join("portgate").join(path);
    ensure!(tool.exists(), "there is no {}: `cargo xtask test` installs it", tool.display());
    Ok(tool)
}

/// Another project's daemon: the one that `cargo xtask` has unpacked from this Debian package, or else an installed one.
pub fn peer_program(package: &str, name: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/local/sbin", "/usr/sbin"].map(PathBuf::from));
    let unpacked = cached_tool(&format!("{package}/usr/sbin/{name}"));
    let found = unpacked.into_iter().chain(folders.map(|it| it.join(name))).find(|it| it.is_file());
    found.with_context(|| format!("{name} is not installed: Debian has it in the package {package}"))
}
