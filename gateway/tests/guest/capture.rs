//! The programs that capture, which the verifier sees only when a capture begins.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use gateway::lab::{AFTR, CLIENT, PUBLIC, Process, Topology};

use crate::flow::Flow;
use crate::support::*;

#[test]
fn the_verifier_accepts_the_programs_of_a_capture_and_they_see_xdp() {
    const FILE: &str = "/run/capture.pcapng";
    let keys = format!("nat.max_sessions = 1000\naftr.address = '{AFTR}'\n[nat64]");
    let lab = start_on("xdp", Topology::firewall6().config("home", &keys));
    let (home, flow) = (lab.gateway("home"), Flow::from(&lab, "client"));
    let (host, port) = (CLIENT.to_string(), flow.server.port().to_string());
    flow.assert_on(&lab, "xdp");
    let mut command = home.command(&["capture", "--host", &host, "--port", &port, "-c", "40", "-w", FILE]);
    command.stderr(Stdio::piped());
    let (mut capture, mut greeting) = (Process::spawn(command).unwrap(), String::new());
    BufReader::new(capture.child().stderr.as_mut().unwrap()).read_line(&mut greeting).unwrap();
    assert_contains(&greeting, &["capturing"]);
    flow.assert_on(&lab, "xdp");
    assert!(capture.wait().unwrap().success());
    let printed = run(home.host(), &format!("tcpdump -Z root -nr {FILE}"));
    assert_eq!([CLIENT, PUBLIC].map(|source| printed.matches(&format!("IP {source}.")).count()), [10, 10]);
}
