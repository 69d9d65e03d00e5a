//! Runs the `setup` and `start` commands of a topology file's hosts.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, iter};

use anyhow::Result;

use super::layout::{Progress, Start};
use super::plan::{HostPlan, ShellCommand};
use super::script::Script;
use super::{Namespace, PATIENCE};

const SETUP_LOG: &str = "/run/lab/setup.log";
pub const START_LOG: &str = "/run/lab/start.log";
/// A `start` command that fails within this time fails the lab, as one whose program is missing does.
const PROBATION: Duration = Duration::from_millis(500);

/// What one host's commands have left running. Dropping this value kills it.
pub struct Commands {
    _setup: Vec<Script>,
    started: Vec<Script>,
    started_at: Instant,
}

impl Commands {
    /// Runs each `setup` command to its end.
    pub fn set_up(plan: &HostPlan, host: &Namespace, program: &Path) -> Result<Self> {
        let run = |command: &ShellCommand| {
            let mut script = launch(command, host, program, SETUP_LOG)?;
            let what = format!("a setup command of {} failed", plan.name);
            script.finish(PATIENCE).map_err(|error| command.place.failure(&what, &error))?;
            Ok(script)
        };
        let setup = plan.setup.iter().map(run).collect::<Result<_>>()?;
        Ok(Self { _setup: setup, started: Vec::new(), started_at: Instant::now() })
    }

    /// Kills what the `start` commands have left running, and begins each anew.
    pub fn start(&mut self, plan: &HostPlan, host: &Namespace, program: &Path) -> Result<()> {
        self.started.clear();
        let scripts = plan.start.iter().map(|command| launch(command, host, program, START_LOG));
        (self.started, self.started_at) = (scripts.collect::<Result<_>>()?, Instant::now());
        Ok(())
    }

    /// Waits out the probation of the `start` commands, and fails if one of them has.
    pub fn check(&mut self, plan: &HostPlan) -> Result<()> {
        for (script, command) in self.started.iter_mut().zip(&plan.start) {
            script.exit_status(PROBATION.saturating_sub(self.started_at.elapsed()))?;
            let what = format!("a start command of {} failed", plan.name);
            script.check().map_err(|error| command.place.failure(&what, &error))?;
        }
        Ok(())
    }

    /// What has become of each `start` command.
    pub fn describe(&mut self, plan: &HostPlan) -> Vec<Start> {
        let describe = |(script, command): (&mut Script, &ShellCommand)| Start {
            command: command.text.clone(),
            state: script.progress().unwrap_or(Progress::Failed),
        };
        self.started.iter_mut().zip(&plan.start).map(describe).collect()
    }
}

/// This program's folder ends the search path, so that a command finds `portgate` even if it is not installed.
fn launch(command: &ShellCommand, host: &Namespace, program: &Path, log: &str) -> Result<Script> {
    let path = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths(env::split_paths(&path).chain(iter::once(program.with_file_name(""))))?;
    Script::start(host, program, &command.text, log, |shell| {
        shell.env("PATH", path);
    })
}
