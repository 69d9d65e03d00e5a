//! The port log's lines, both as they are read and as they are written.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use gateway::lab::{CLIENT, Gateway, HOME_LAN, Lab, PUBLIC, REMOTE, Topology, wait_for};
use serde_json::{Value, json};

use super::recording::{assert_kept, recordings};
use super::scene::{assert_says, json};
use crate::support::{PORTGATE, deliver, now};

/// The first file has no `held` line, and the second needs no older one.
const FILE: &str = "/run/lab/state/port-log/00000002.jsonl";
const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
const PORTS: [u16; 2] = [8200, 8201];

#[test]
fn whois_gives_a_releases_answers_from_its_log() {
    let record = |program: &Path| {
        let (lab, questions) = write_log(program);
        let answers = Value::from_iter(questions.into_iter().map(|it| (it.clone(), json(home(&lab), &it))));
        let log = home(&lab).host().read(FILE).unwrap();
        format!("{:#}\n", json!({"lines": Vec::from_iter(log.lines()), "answers": answers}))
    };
    for (_, text) in recordings("port-log.json", record) {
        let (recorded, lab): (Value, _) = (serde_json::from_str(&text).unwrap(), build(Path::new(PORTGATE)));
        let lines = recorded["lines"].as_array().unwrap().iter();
        home(&lab).host().run(|| fs::create_dir(Path::new(FILE).parent().unwrap())).unwrap();
        let log = String::from_iter(lines.flat_map(|line| [line.as_str().unwrap(), "\n"]));
        home(&lab).host().write(FILE, &log).unwrap();
        for (question, answer) in recorded["answers"].as_object().unwrap() {
            assert_says(&json(home(&lab), question), answer);
        }
    }
}

#[test]
fn every_kind_of_line_that_a_release_logged_is_still_written() {
    assert_kept("port-log.txt", |program, facts| {
        let log = home(&write_log(program).0).host().read(FILE).unwrap();
        facts.add(format!("the first line is {}", log.lines().next().unwrap()));
        for line in log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
            facts.add_json(line["event"].as_str().unwrap(), &line);
        }
    });
}

fn build(program: &Path) -> Lab {
    let config = "carrier = { port_block = 512, log_megabytes = 1 }";
    Topology::home().lan_host("neighbour", NEIGHBOUR).config("home", config).build(program).unwrap()
}

fn home(lab: &Lab) -> &Gateway {
    lab.gateway("home")
}

/// Leaves a stopped gateway whose log is [`FILE`], with every kind of line. Returns commands that ask about it.
fn write_log(program: &Path) -> (Lab, Vec<String>) {
    let lab = build(program);
    let (home, client) = (home(&lab), lab.host("client").udp((CLIENT, 0)).unwrap());
    // NAT-PMP's request for a UDP port (RFC 6886 §3.3), which is quick enough to fill a file with.
    let map = |port: u16, lifetime: u32| {
        let request = [&[0, 1, 0, 0][..], &port.to_be_bytes(), &port.to_be_bytes(), &lifetime.to_be_bytes()];
        client.send_to(&request.concat(), (HOME_LAN, 5351)).unwrap();
        let mut answer = [0; 16];
        client.recv(&mut answer).unwrap();
        assert_eq!(answer[2..4], [0, 0], "the result for port {port}");
    };
    let flush = || json(home, &format!("whois {PUBLIC}:1"));
    home.start().unwrap();
    map(PORTS[0], 3600);
    wait_for("the log's second file", || {
        (0..20).flat_map(|_| [3600, 0]).for_each(|lifetime| map(8300, lifetime));
        flush();
        Ok(home.host().run(|| fs::exists(FILE))?)
    })
    .unwrap();
    let mut times = vec![now()];
    map(PORTS[1], 3600);
    let (neighbour, remote) =
        (lab.host("neighbour").udp((NEIGHBOUR, 0)), lab.host("remote").udp((REMOTE, 7000)));
    let flow = deliver(&neighbour.unwrap(), (REMOTE, 7000), &remote.unwrap());
    times.push(now());
    map(PORTS[1], 0);
    home.stop().unwrap();
    // The neighbour's block goes with the kernel's tables, so the next daemon logs a gap and infers its end.
    home.output(&["detach"]).unwrap();
    times.push(now());
    home.start().unwrap();
    times.push(now());
    flush();
    home.stop().unwrap();
    home.host().run(|| fs::remove_file(FILE.replace("2.jsonl", "1.jsonl"))).unwrap();
    let endpoints = PORTS.map(|port| SocketAddr::from((PUBLIC, port))).into_iter().chain([flow]);
    let questions =
        endpoints.flat_map(|it| times.iter().map(move |at| format!("whois {it} --at {at}"))).collect();
    (lab, questions)
}
