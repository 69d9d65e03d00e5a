//! `portgate lab up`, `exec`, `status` and `down`.

use std::process::Command;

use gateway::lab::{Namespace, Process, stdout_of, wait_for};
use serde_json::{Value, json};

use crate::support::*;

/// The commands for one named lab. A failed test takes it down too.
pub struct Named<'a>(pub &'a Namespace, pub &'a str);

impl Named<'_> {
    fn command(&self, line: &str) -> Command {
        let mut command = self.0.command(PORTGATE);
        command.args(["lab", "--name", self.1]).args(line.split(' '));
        command
    }

    fn run(&self, line: &str) -> String {
        stdout_of(&mut self.command(line)).unwrap()
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(line)).unwrap()
    }

    fn outcome(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }
}

impl Drop for Named<'_> {
    fn drop(&mut self) {
        self.outcome("down");
    }
}

#[test]
fn a_lab_lasts_from_up_to_down() {
    let machine = Namespace::new().unwrap();
    let lab = Named(&machine, "default");
    assert_contains(&lab.run("up cascade"), &["client", "home", "carrier", "remote"]);
    lab.outcome("up home").assert_refused(1, &["up already", "lab down"]);

    let status = lab.json("status --json");
    assert_eq!(status["scenario"], "cascade");
    assert_eq!(status["hosts"][1]["gateway"], "running");
    assert_eq!(status["hosts"][1]["interfaces"][1]["addresses"], json!(["100.64.0.2/24"]));

    assert_eq!(lab.json("exec home -- portgate status --json")["public_address"], "203.0.113.1");
    lab.run("exec client -- upnpc -i -a 192.168.1.10 8000 8080 TCP");
    assert_contains(&lab.run("exec carrier -- portgate mappings"), &["203.0.113.1:8080"]);
    assert_eq!(lab.outcome("exec remote -- grep -qs word /nowhere").code, Some(2));
    lab.outcome("exec moon -- true").assert_refused(2, &["moon", "client, home, carrier, remote"]);
    lab.outcome("exec home -- no-such-tool").assert_refused(1, &["no-such-tool"]);

    lab.run("down");
    for line in ["status", "exec home -- true", "down"] {
        lab.outcome(line).assert_refused(1, &["no lab named", "lab up"]);
    }
}

#[test]
fn down_ends_what_runs_in_its_lab_and_spares_another_lab() {
    let machine = Namespace::new().unwrap();
    let labs = [Named(&machine, "one"), Named(&machine, "two")];
    let mut sleepers = labs.each_ref().map(|lab| {
        lab.run("up home");
        let sleeper = Process::spawn(lab.command("exec client -- sleep 600")).unwrap();
        let name = format!("/proc/{}/comm", sleeper.id());
        wait_for("sleep to start", || Ok(std::fs::read_to_string(&name)? == "sleep\n")).unwrap();
        sleeper
    });

    labs[0].run("down");
    assert!(!sleepers[0].wait().unwrap().success());
    assert_eq!(sleepers[1].exit_status().unwrap(), None);
    labs[1].run("exec client -- ping -n -c1 -W20 203.0.113.10");
    labs[0].run("up home");
}
