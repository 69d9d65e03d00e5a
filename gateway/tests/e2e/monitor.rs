//! `monitor`: each request with its outcome, and each drop with its reason.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::Ipv4Addr;
use std::process::Stdio;

use aya::maps::{Array, Map, MapData};
use gateway::lab::{
    B4, CLIENT, CLIENT6, Gateway, HOME_WAN, Lab, PUBLIC, Process, REMOTE, REMOTE6, Topology, embedded,
    wait_for,
};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::listings::{HOSTILE, HOSTILE_SHOWN, map_described, run, text};
use crate::support::*;

pub struct Monitor {
    _process: Process,
    printed: NamedTempFile,
}

/// Returns once the command says that it watches.
fn spawn_monitor(gateway: &Gateway, arguments: &str, stdout: impl Into<Stdio>) -> Process {
    let mut command =
        gateway.command(&Vec::from_iter(["monitor"].into_iter().chain(arguments.split_whitespace())));
    command.stdout(stdout).stderr(Stdio::piped());
    let (mut process, mut greeting) = (Process::spawn(command).unwrap(), String::new());
    BufReader::new(process.child().stderr.as_mut().unwrap()).read_line(&mut greeting).unwrap();
    assert_contains(&greeting, &["watching"]);
    process
}

impl Monitor {
    pub fn start(gateway: &Gateway, arguments: &str) -> Self {
        let printed = NamedTempFile::new().unwrap();
        Self { _process: spawn_monitor(gateway, arguments, File::create(&printed).unwrap()), printed }
    }

    /// The lines that are complete.
    fn text(&self) -> String {
        let text = String::from_utf8_lossy(&std::fs::read(&self.printed).unwrap()).into_owned();
        text.split_inclusive('\n').filter(|line| line.ends_with('\n')).collect()
    }

    pub fn events(&self) -> Vec<Value> {
        self.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn wait_for_event(&self, fields: &Value) {
        let found = wait_for("the event", || Ok(self.events().iter().any(|event| holds(event, fields))));
        assert!(found.is_ok(), "no {fields} in:\n{}", self.text());
    }

    #[track_caller]
    fn wait_for_line(&self, words: &str) {
        assert!(
            wait_for("the line", || Ok(self.text().contains(words))).is_ok(),
            "{words}:\n{}",
            self.text()
        );
    }
}

fn holds(value: &Value, part: &Value) -> bool {
    part.as_object().map_or(value == part, |fields| fields.iter().all(|(name, it)| holds(&value[name], it)))
}

fn kernel_reports_drops(gateway: &Gateway) -> bool {
    let map = gateway.host().run(|| MapData::from_pin(format!("{}/maps/watched", Gateway::PIN_DIR)));
    Array::<_, u32>::try_from(Map::Array(map.unwrap())).unwrap().get(&0, 0).unwrap() != 0
}

fn pcp(lab: &Lab, arguments: &str) -> Outcome {
    Outcome::of(lab.host("client").command(PORTGATE).arg("pcp").args(arguments.split(' ')))
}

#[test]
fn each_request_is_shown_with_its_outcome_and_reason() {
    let rules = "policy.rules = ['deny 0-65535 any 9000', 'allow 1-65535 any 1-65535']";
    let lab = start(Topology::cascade().config("home", rules));
    let home = lab.gateway("home");
    let [all, lines, of_port, of_other] =
        ["--json", "", "--json --port 3075", "--host 192.168.1.99"].map(|it| Monitor::start(home, it));

    map_described(&lab, "3075", HOSTILE).unwrap();
    map_described(&lab, "80", "web").unwrap_err();
    assert_eq!(pcp(&lab, "map tcp 9000").code, Some(1));
    assert_eq!(pcp(&lab, "map tcp 9001 --third-party 192.168.1.11").code, Some(1));
    lab.host("client").output("natpmpc", &["-a", "4000", "4000", "udp", "600"]).unwrap();
    Outcome::of(lab.host("client").command("upnpc").args(["-i", "-a", "192.168.1.99", "22", "2222", "TCP"]));
    text(home, "mappings delete udp 3075");

    let granted = json!({
        "event": "request", "service": "upnp", "client": CLIENT, "action": "AddPortMapping",
        "outcome": "granted", "reason": null, "protocol": "udp", "internal": format!("{CLIENT}:3074"),
        "external": format!("{HOME_WAN}:3075"), "public": format!("{PUBLIC}:3075"), "description": HOSTILE,
    });
    for event in [
        &granted,
        &json!({"service": "ssdp", "action": "search", "outcome": "answered"}),
        &json!({"asked_port": 80, "reason": "upstream_refused", "upstream_error": "NOT_AUTHORIZED"}),
        &json!({"service": "pcp", "outcome": "refused", "reason": "policy", "error": "NOT_AUTHORIZED"}),
        &json!({"service": "pcp", "outcome": "refused", "internal": format!("{CLIENT}:9001")}),
        &json!({"service": "natpmp", "outcome": "granted", "lifetime": 600}),
    ] {
        all.wait_for_event(event);
    }
    of_port.wait_for_event(&json!({"service": "admin", "action": "delete"}));
    assert!(matches!(&of_port.events()[..], [first, _] if holds(first, &granted)), "{}", of_port.text());
    of_other.wait_for_line(&format!("REFUSED   {CLIENT} AddPortMapping tcp port 2222 -> 192.168.1.99:22: "));
    assert_eq!(of_other.text().lines().count(), 1);
    lines.wait_for_line("127.0.0.1 delete udp");
    let chain = format!("udp {PUBLIC}:3075 -> {HOME_WAN}:3075 -> {CLIENT}:3074 for 1h  \"{HOSTILE_SHOWN}\"");
    assert_contains(&lines.text(), &[&chain]);
    assert!(!(lines.text() + &all.text()).contains(['\u{9b}', '\u{202e}']));
}

on_both_hooks!(drops_are_reported_while_someone_watches_and_no_longer);

fn drops_are_reported_while_someone_watches_and_no_longer(mode: &str) {
    let lab = start_on(mode, Topology::home().config("home", "nat.filtering = 'address-and-port-dependent'"));
    let home = lab.gateway("home");
    let host = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let public = round_trip(&host, (REMOTE, 7000), &lab.host("remote").udp((REMOTE, 7000)).unwrap());
    let knock = |port| lab.host("remote").udp((REMOTE, port)).unwrap().send_to(b"knock", public).unwrap();

    for port in [7001, 7002] {
        assert!(!kernel_reports_drops(home));
        let before = drops(home);
        knock(7999);
        wait_for("the unwatched drop", || Ok(drops(home) > before)).unwrap();

        let [monitor, lines] = [&format!("--json --host {CLIENT}"), ""].map(|it| Monitor::start(home, it));
        // New programs take the old ones' place, and report to the same monitor.
        home.reconfigure(&format!("nat.udp_timeout = {port}")).unwrap();
        knock(port);
        let packet = json!({
            "interface": "wan", "protocol": "udp", "source": REMOTE, "source_port": port, "bytes": 33,
            "destination": PUBLIC, "destination_port": public.port(), "internal": format!("{CLIENT}:4000"),
        });
        monitor.wait_for_event(&json!({"event": "drop", "reason": "filtered", "count": 1, "packet": packet}));
        assert_eq!(monitor.events().len(), 1, "{}", monitor.text());
        lines.wait_for_line(&format!(
            "udp {REMOTE}:{port} -> {public} -> {CLIENT}:4000, 33 bytes on wan: filtered"
        ));
        drop((monitor, lines));
        wait_for("the kernel to stop reporting", || Ok(!kernel_reports_drops(home))).unwrap();
    }
}

#[test]
fn a_flood_is_accounted_for_and_a_stalled_reader_harms_nobody() {
    const FLOOD: u64 = 20_000;
    let lab = start(Topology::home().route("remote", "192.168.1.0/24", PUBLIC));
    let home = lab.gateway("home");
    let monitor = Monitor::start(home, "--json --port 9");
    let mut stalled = spawn_monitor(home, "", Stdio::piped());
    let stranger = lab.host("remote").udp((REMOTE, 0)).unwrap();
    // With the daemon held up, the ring overflows whatever the machine's speed.
    home.signal(nix::sys::signal::Signal::SIGSTOP).unwrap();
    (0..FLOOD).for_each(|_| _ = stranger.send_to(b"x", (CLIENT, 9)).unwrap());
    home.signal(nix::sys::signal::Signal::SIGCONT).unwrap();
    let told = || monitor.events().iter().map(|event| event["count"].as_u64().unwrap()).sum::<u64>();
    wait_for("every drop to be told", || Ok(told() == drops(home))).unwrap();
    monitor.wait_for_event(&json!({"reason": "foreign_destination", "packet": null}));

    let _others = Vec::from_iter((2..8).map(|_| Monitor::start(home, "--port 1")));
    run(home, "monitor").assert_refused(1, &["8 monitors"]);
    home.stop().unwrap();
    std::io::copy(stalled.child().stdout.as_mut().unwrap(), &mut std::io::sink()).unwrap();
    assert_eq!(stalled.wait().unwrap().code(), Some(1));
}

#[test]
fn drops_of_the_ipv6_firewall_and_of_nat64_name_the_hosts() {
    let lab = start(Topology::firewall6().config("home", "[nat64]\n[nat]\nports_per_subscriber = 1"));
    let monitor = Monitor::start(lab.gateway("home"), &format!("--json --host {CLIENT6}"));
    lab.host("remote").udp((REMOTE6, 7000)).unwrap().send_to(b"x", (CLIENT6, 9000)).unwrap();
    let packet = json!({"source": REMOTE6, "destination": CLIENT6, "destination_port": 9000, "bytes": 49});
    monitor.wait_for_event(&json!({"reason": "filtered", "packet": packet}));

    let peer = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    let [first, second] = [4000, 4001].map(|port| lab.host("client").udp((CLIENT6, port)).unwrap());
    confirm(&first, (embedded(REMOTE), 7000), &peer);
    second.send_to(b"x", (embedded(REMOTE), 7000)).unwrap();
    let packet = json!({"source": CLIENT6, "source_port": 4001, "destination": REMOTE});
    monitor.wait_for_event(&json!({"reason": "port_quota", "packet": packet}));
    first.send_to(b"x", (embedded(Ipv4Addr::LOCALHOST), 7000)).unwrap();
    monitor.wait_for_event(&json!({"packet": {"source": CLIENT6, "source_port": 4000, "bytes": 49}}));
}

#[test]
fn drops_at_both_ends_of_a_tunnel_name_the_host_inside() {
    let lab =
        Topology::dslite().config("carrier", "nat.sessions_per_subscriber = 1").start(PORTGATE).unwrap();
    lab.gateway("carrier").wait_for_public_address(PUBLIC).unwrap();
    let [b4, aftr] =
        ["home", "carrier"].map(|it| Monitor::start(lab.gateway(it), &format!("--json --host {CLIENT}")));
    let [first, second] = [4000, 4001].map(|port| lab.host("client").udp((CLIENT, port)).unwrap());
    confirm(&first, (REMOTE, 7000), &lab.host("remote").udp((REMOTE, 7000)).unwrap());
    second.send_to(b"x", (REMOTE, 7000)).unwrap();
    let packet = json!({"source": CLIENT, "source_port": 4001, "tunnel": B4});
    aftr.wait_for_event(&json!({"reason": "session_quota", "packet": packet}));
    first.send_to(&[0; 1472], (REMOTE, 7000)).unwrap();
    b4.wait_for_event(&json!({"reason": "too_big", "packet": {"source_port": 4000, "bytes": 1500}}));
}
