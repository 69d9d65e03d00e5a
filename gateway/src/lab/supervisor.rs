//! The process between a [`Script`](super::Script) and its shell. It kills none but its own descendants.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl::{set_child_subreaper, set_pdeathsig};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid};

/// A program that is started under this name is a supervisor.
pub(super) const NAME: &str = "portgate-supervisor";

/// If this process was started as a supervisor, plays that part to its end.
pub fn supervise_if_asked() -> Option<ExitCode> {
    let mut words = env::args_os();
    let text = words.next().filter(|name| name == NAME).and(words.next())?;
    let outcome = supervise(&text);
    kill_descendants();
    Some(outcome.map_or_else(
        |error| {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    ))
}

/// Runs the shell, and returns when the owner is gone or a signal asks for it.
fn supervise(text: &OsStr) -> Result<()> {
    set_child_subreaper(true)?;
    set_pdeathsig(None)?;
    let mut shell = Command::new("sh");
    // A script's `kill 0` must spare the supervisor.
    shell.arg("-c").arg(text).process_group(0).stdin(Stdio::null()).stdout(io::stderr());
    let shell = Pid::from_raw(shell.spawn().context("cannot run sh")?.id().try_into()?);
    // The signals are blocked only now, since the shell would inherit the mask.
    let watched = SigSet::from_iter([Signal::SIGCHLD, Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    watched.thread_block()?;
    let (signals, owner) = (SignalFd::new(&watched)?, io::stdin());
    let mut reaper = Reaper { shell, has_shell_ended: false, has_adopted: false, is_childless: false };
    loop {
        reaper.reap()?;
        let mut awaited = [owner.as_fd(), signals.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        match poll(&mut awaited, PollTimeout::NONE) {
            Err(Errno::EINTR) => continue,
            polled => polled?,
        };
        if awaited[0].any() != Some(false)
            || signals.read_signal()?.is_some_and(|signal| signal.ssi_signo != Signal::SIGCHLD as u32)
        {
            return Ok(());
        }
    }
}

struct Reaper {
    shell: Pid,
    has_shell_ended: bool,
    has_adopted: bool,
    is_childless: bool,
}

impl Reaper {
    /// Collects the children that have ended. It tells the owner the shell's status, as wait(2) encodes it. Once no child
    /// is left, one more byte tells whether the shell had left a daemon.
    fn reap(&mut self) -> io::Result<()> {
        let mut report = Vec::new();
        while !self.is_childless {
            let status = match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
                Ok(WaitStatus::Exited(child, code)) if child == self.shell => code << 8,
                Ok(WaitStatus::Signaled(child, signal, _)) if child == self.shell => signal as i32,
                Err(Errno::ECHILD) if self.has_shell_ended => {
                    self.is_childless = true;
                    report.push(self.has_adopted.into());
                    break;
                }
                Ok(WaitStatus::StillAlive) | Err(_) => break,
                Ok(_) => {
                    self.has_adopted = true;
                    continue;
                }
            };
            self.has_shell_ended = true;
            report.extend(status.to_ne_bytes());
        }
        io::stdout().write_all(&report)?;
        io::stdout().flush()
    }
}

/// The children of each child that is killed become this process's own, and are killed in the next pass.
fn kill_descendants() {
    while waitpid(None, Some(WaitPidFlag::WNOHANG)).is_ok() {
        let children = children();
        for &child in &children {
            let _ = kill(child, Signal::SIGKILL);
        }
        for child in children {
            let _ = waitpid(child, None);
        }
    }
}

fn children() -> Vec<Pid> {
    let parent = getpid().to_string();
    let child = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        // The command's name may hold any byte, so the fields are counted from its end.
        let stat = String::from_utf8_lossy(&fs::read(entry.path().join("stat")).ok()?).into_owned();
        (stat.rsplit_once(')')?.1.split_whitespace().nth(1)? == parent).then_some(Pid::from_raw(pid))
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(child).collect()
}
