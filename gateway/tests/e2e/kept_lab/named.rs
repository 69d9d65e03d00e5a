//! Drives a kept lab by its commands.

use std::fs;
use std::io::{Seek, Write};
use std::process::Command;

use gateway::lab::{Namespace, Process, stdout_of, wait_for};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::*;

/// The commands for one named lab. A failed test takes it down too.
pub struct Named<'a>(pub &'a Namespace, pub &'a str);

impl Named<'_> {
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.0.command(PORTGATE);
        command.args(["lab", "--name", self.1]).args(line.split(' '));
        command
    }

    pub fn run(&self, line: &str) -> String {
        stdout_of(&mut self.command(line)).unwrap()
    }

    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(line)).unwrap()
    }

    /// Brings up this topology, and returns what that prints.
    pub fn up(&self, topology: &str) -> String {
        stdout_of(&mut self.reading("up -", topology)).unwrap()
    }

    /// A command that has `input` as its standard input.
    pub fn reading(&self, line: &str, input: &str) -> Command {
        let (mut command, mut file) = (self.command(line), tempfile::tempfile().unwrap());
        file.write_all(input.as_bytes()).and_then(|()| file.rewind()).unwrap();
        command.stdin(file);
        command
    }

    pub fn sh(&self, host: &str, script: &str) -> String {
        stdout_of(self.command(&format!("exec {host} -- sh -c")).arg(script)).unwrap()
    }

    /// The host itself, for sockets of the test's own.
    pub fn host(&self, name: &str) -> Namespace {
        let sleeper = Process::spawn(self.command(&format!("exec {name} -- sleep 600"))).unwrap();
        let path = |file| format!("/proc/{}/{file}", sleeper.id());
        wait_for("sleep to start", || Ok(fs::read_to_string(path("comm"))? == "sleep\n")).unwrap();
        Namespace::open(&path("ns/net"), &path("ns/mnt")).unwrap()
    }

    pub fn outcome(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }
}

impl Drop for Named<'_> {
    fn drop(&mut self) {
        self.outcome("down");
    }
}

pub fn kill(pid: &str) {
    nix::sys::signal::kill(Pid::from_raw(pid.trim().parse().unwrap()), Signal::SIGKILL).unwrap();
}

/// A zombie has ended too, and has no namespace.
pub fn has_ended(pid: &str) -> bool {
    fs::read_link(format!("/proc/{}/ns/net", pid.trim())).is_err()
}
