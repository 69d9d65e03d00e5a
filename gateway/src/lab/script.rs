//! A user's shell command in a host, whose processes never outlive its owner.
//!
//! The kernel can kill a child with its parent, but not a daemon that has forked itself away. So the shell runs under a
//! [supervisor](super::supervisor), which adopts such daemons, and kills them when the pipe from the owner closes.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::layout::Progress;
use super::{Namespace, Process, supervisor};

/// So many of the last lines of its output are shown with a failure.
const TAIL_LINES: usize = 12;

/// `sh -c TEXT`, which may exit or stay. Dropping this value kills all that it has started.
pub struct Script {
    host: Namespace,
    log: String,
    supervisor: Process,
    status: Option<ExitStatus>,
    /// Whether the shell had left a daemon. It is known once nothing runs any more.
    had_daemon: Option<bool>,
}

impl Script {
    /// `program` is `portgate` or `portgate-bench`, to be the supervisor. The output is appended to `log`, a file in the
    /// host. `prepare` may set the environment and the folder.
    pub fn start(
        host: &Namespace,
        program: &Path,
        text: &str,
        log: &str,
        prepare: impl FnOnce(&mut Command),
    ) -> Result<Self> {
        let output = host.run(|| {
            Path::new(log).parent().map_or(Ok(()), fs::create_dir_all)?;
            File::options().create(true).append(true).open(log)
        });
        let mut command = host.command(program);
        // In a process group of its own, the supervisor outlasts a signal that is meant for the owner's.
        command.arg0(supervisor::NAME).arg(text).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        command.stderr(output.with_context(|| format!("cannot write {log}"))?);
        prepare(&mut command);
        let supervisor = Process::spawn(command)?;
        Ok(Self { host: host.clone(), log: log.into(), supervisor, status: None, had_daemon: None })
    }

    /// How the shell ended, if it does so within `limit`. Daemons that it has started go on.
    pub fn exit_status(&mut self, limit: Duration) -> Result<Option<ExitStatus>> {
        if self.status.is_none() {
            self.status = self.report(limit)?.map(|status| ExitStatus::from_raw(i32::from_ne_bytes(status)));
        }
        Ok(self.status)
    }

    pub fn progress(&mut self) -> Result<Progress> {
        let status = self.exit_status(Duration::ZERO)?;
        if status.is_some() && self.had_daemon.is_none() {
            self.had_daemon = self.report(Duration::ZERO)?.map(|[had_daemon]| had_daemon != 0);
        }
        Ok(match (status, self.had_daemon) {
            (Some(status), _) if !status.success() => Progress::Failed,
            (_, None) => Progress::Running,
            (_, Some(true)) => Progress::Stopped,
            (_, Some(false)) => Progress::Finished,
        })
    }

    /// The supervisor's next report, if it comes within `limit`.
    fn report<const N: usize>(&mut self, limit: Duration) -> Result<Option<[u8; N]>> {
        let pipe = self.supervisor.child().stdout.as_mut().context("the supervisor has no output")?;
        let limit = PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX);
        if poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], limit)? == 0 {
            return Ok(None);
        }
        let mut report = [0; N];
        pipe.read_exact(&mut report).context("the command's supervisor has ended")?;
        Ok(Some(report))
    }

    /// Fails if the shell has.
    pub fn check(&mut self) -> Result<()> {
        match self.exit_status(Duration::ZERO)? {
            Some(status) if !status.success() => bail!("it ended with {status}{}", self.last_words()),
            _ => Ok(()),
        }
    }

    /// Fails unless the shell succeeds within `limit`.
    pub fn finish(&mut self, limit: Duration) -> Result<()> {
        let has_ended = self.exit_status(limit)?.is_some();
        ensure!(has_ended, "it did not end within {} s{}", limit.as_secs(), self.last_words());
        self.check()
    }

    /// The end of the log, to follow a sentence about a failure. It is empty if the log is.
    pub fn last_words(&self) -> String {
        let log = self.host.run(|| fs::read(&self.log)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log[log.len().saturating_sub(4096)..]);
        let lines = Vec::from_iter(log.lines());
        let tail = lines[lines.len().saturating_sub(TAIL_LINES)..].iter();
        let tail =
            String::from_iter(tail.map(|line| format!("\n    {}", line.replace(char::is_control, " "))));
        if tail.is_empty() { tail } else { format!(", and printed:{tail}") }
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        drop(self.supervisor.child().stdin.take());
        let _ = self.supervisor.wait();
    }
}
