//! Each way to start a gateway wrongly gets one message, and leaves the host as it was.

use std::process::{Command, Stdio};

use gateway::lab::{Gateway, Lab, PUBLIC, Process, Topology};

use crate::support::*;

#[test]
fn a_missing_interface_is_named() {
    let lab = unstarted("wan.interface = 'nope0'\nlan.interfaces = ['nope1']");
    attempt(lab.gateway("home").command(&["run"])).assert_refused(2, &["nope0"]);
    for (wan, lans) in [("nope0", "lan"), ("wan", "lan,nope0")] {
        let mut command = lab.host("home").command(PORTGATE);
        command.args(["run", "--wan", wan, "--lan", lans]);
        attempt(command).assert_refused(2, &["nope0"]);
    }
    assert_untouched(lab.host("home"));
}

#[test]
fn missing_privileges_are_explained() {
    let lab = unstarted("");
    let mut command = unprivileged(lab.host("home"));
    command.args(["run", "--config", Gateway::CONFIG]);
    attempt(command).assert_refused(1, &["root", "CAP_NET_ADMIN"]);
    assert_untouched(lab.host("home"));
}

#[test]
fn an_old_kernel_is_told_the_oldest_that_works() {
    let lab = unstarted("");
    let mut command = lab.host("home").command("setarch");
    command.args(["--uname-2.6", PORTGATE, "run", "--config", Gateway::CONFIG]);
    attempt(command).assert_refused(1, &["2.6", "6.1"]);
    assert_untouched(lab.host("home"));
}

#[test]
fn a_second_daemon_is_refused_and_the_first_goes_on() {
    let lab = start(Topology::home());
    let home = lab.gateway("home");
    let attached = attached_programs(home.host());
    attempt(home.command(&["run"])).assert_refused(1, &["already"]);
    assert_eq!(attached_programs(home.host()), attached);
    assert_eq!(home.status().unwrap()["public_address"], PUBLIC.to_string());
    assert_eq!(connect_out(&lab).1.peer_addr().unwrap().ip(), PUBLIC);
}

#[test]
fn a_wrong_key_is_shown_with_the_right_one() {
    let lab = unstarted("nat.udp_timeuot = 30");
    for command in ["check", "run"] {
        attempt(lab.gateway("home").command(&[command]))
            .assert_refused(2, &[Gateway::CONFIG, "udp_timeuot", "udp_timeout"]);
    }
    assert_untouched(lab.host("home"));
}

#[test]
fn status_says_how_to_start_a_daemon_that_is_not_running() {
    let lab = unstarted("");
    attempt(lab.gateway("home").command(&["status"])).assert_refused(1, &["portgate run"]);
}

fn unstarted(config: &str) -> Lab {
    Topology::home().config("home", config).build(PORTGATE).unwrap()
}

/// Like [`Outcome::of`], but a daemon that starts after all fails the test and does not hang it.
fn attempt(mut command: Command) -> Outcome {
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut process = Process::spawn(command).unwrap();
    let code = process.wait().unwrap().code();
    let stdout = std::io::read_to_string(process.child().stdout.take().unwrap()).unwrap();
    let stderr = std::io::read_to_string(process.child().stderr.take().unwrap()).unwrap();
    Outcome { code, stdout, stderr }
}
