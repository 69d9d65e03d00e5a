//! `portgate pcp`: its arguments, output and exit status, and `--keep`.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, Stdio};
use std::sync::mpsc;

use gateway::lab::{CLIENT, Gateway, Namespace, PATIENCE, PUBLIC, Process, Topology, wait_for};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{Outcome, assert_contains, assert_tcp_closed, assert_tcp_open, start, unprivileged};

pub const NONCE: &str = "00112233445566778899aabb";

fn command(host: &Namespace, arguments: &str) -> Command {
    let mut command = unprivileged(host);
    command.arg("pcp").args(arguments.split_whitespace());
    command
}

pub fn pcp(host: &Namespace, arguments: &str) -> Outcome {
    Outcome::of(&mut command(host, arguments))
}

#[track_caller]
fn answer(host: &Namespace, arguments: &str, code: i32) -> Value {
    let outcome = pcp(host, &format!("{arguments} --json"));
    assert_eq!(outcome.code, Some(code), "{arguments}: {outcome:#?}");
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{arguments}: {outcome:#?}"))
}

/// The JSON of a request that must succeed.
#[track_caller]
pub fn granted(host: &Namespace, arguments: &str) -> Value {
    answer(host, arguments, 0)
}

/// The result code of a request that the server must refuse.
#[track_caller]
pub fn refused(host: &Namespace, arguments: &str) -> Value {
    answer(host, arguments, 1)["result"].take()
}

pub fn external(answer: &Value) -> SocketAddr {
    answer["external"].as_str().unwrap().parse().unwrap()
}

/// A run with `--keep`, and the lines that it prints.
pub struct Kept {
    process: Process,
    lines: mpsc::Receiver<Value>,
}

impl Kept {
    pub fn start(host: &Namespace, arguments: &str) -> Self {
        let mut command = command(host, &format!("{arguments} --keep --json"));
        command.stdout(Stdio::piped());
        let mut process = Process::spawn(command).unwrap();
        let stdout = BufReader::new(process.child().stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            stdout.lines().try_for_each(|line| sender.send(serde_json::from_str(&line.unwrap()).unwrap()))
        });
        Self { process, lines }
    }

    /// The next line in which `field` has this value.
    #[track_caller]
    pub fn until(&self, field: &str, value: impl Into<Value>) -> Value {
        let (value, deadline) = (value.into(), std::time::Instant::now() + PATIENCE);
        let next = || self.lines.recv_timeout(deadline.duration_since(std::time::Instant::now())).ok();
        let found = std::iter::from_fn(next).find(|line| line[field] == value);
        found.unwrap_or_else(|| panic!("no line with {field} = {value}"))
    }

    #[track_caller]
    pub fn interrupt(&mut self) {
        self.process.signal(Signal::SIGINT).unwrap();
        assert_eq!(self.process.wait().unwrap().code(), Some(0));
    }
}

/// Restarts a gateway without its store or its kernel state, as after a reboot with no disk.
pub fn lose_state(gateway: &Gateway) {
    gateway.stop().unwrap();
    gateway.output(&["detach"]).unwrap();
    gateway.host().run(|| std::fs::remove_dir_all(Gateway::STATE_DIR)).unwrap();
    gateway.start().unwrap();
}

/// An epoch that has barely begun cannot be told from a new one (RFC 6887 §8.5).
pub fn let_the_epoch_age(client: &Namespace) {
    let epoch = || granted(client, "announce")["epoch"].as_u64();
    wait_for("the epoch to age", || Ok(epoch() >= Some(7))).unwrap();
}

#[test]
fn a_mapping_is_made_renewed_and_deleted_without_root_or_a_named_server() {
    let lab = start(Topology::home());
    let client = lab.host("client");
    let made = pcp(client, "map tcp 8080 --external-port 9000 --lifetime 10m --description web");
    let nonce = made.stdout.trim().rsplit(' ').next().unwrap();
    assert_eq!(made.stdout, format!("mapped tcp {CLIENT}:8080 as {PUBLIC}:9000 for 10m, nonce {nonce}\n"));
    assert_eq!(lab.gateway("home").mappings().unwrap()[0]["description"], "web");
    assert_tcp_open(&lab, 9000, 8080);
    pcp(client, "map tcp 8080").assert_refused(1, &["NOT_AUTHORIZED", "--nonce"]);
    let renewed = granted(client, &format!("map tcp 8080 --lifetime 300 --nonce {nonce}"));
    let expected = json!({
        "event": "mapped", "result": "SUCCESS", "server": "192.168.1.1:5351", "protocol": "tcp",
        "internal": "192.168.1.10:8080", "external": "203.0.113.1:9000", "remote": null, "ports": 1,
        "lifetime": 300, "nonce": nonce,
    });
    assert_eq!(renewed, expected);
    assert_eq!(
        refused(client, "map tcp 8081 --external-port 9000 --prefer-failure"),
        "CANNOT_PROVIDE_EXTERNAL"
    );
    assert_ne!(granted(client, "map udp 8080")["nonce"], nonce);
    let deleted = pcp(client, &format!("map tcp 8080 --delete --nonce {nonce}"));
    assert_eq!((deleted.code, deleted.stdout), (Some(0), format!("deleted tcp {CLIENT}:8080\n")));
    assert_tcp_closed(&lab, 9000, 8080);
    assert_contains(&pcp(client, "announce").stdout, &["192.168.1.1:5351 is at epoch "]);
}

#[test]
fn bad_usage_exits_with_2_and_sends_nothing() {
    let host = Namespace::new().unwrap();
    let server = host.udp((Ipv4Addr::LOCALHOST, 5351)).unwrap();
    let many_filters = format!("map tcp 80 {}", "--filter 192.0.2.1 ".repeat(44));
    let long_description = format!("map tcp 80 --description {}", "x".repeat(1017));
    for (arguments, word) in [
        ("map sctp 80", "tcp, udp"),
        ("map tcp 65536", "65536"),
        ("map all 80", "port 0"),
        ("map udp 0 --ports 4", "every port"),
        ("map tcp 80 --nonce 12", "24 hex digits"),
        ("map tcp 80 --nonce +0112233445566778899aabb", "24 hex digits"),
        ("map tcp 80 --lifetime 0", "--delete"),
        ("map tcp 80 --lifetime 4294967296", "at most"),
        ("map tcp 80 --timeout 0", "--timeout"),
        ("map tcp 80 --delete --keep", "--keep"),
        ("map tcp 80 --delete --filter 192.0.2.1", "--filter"),
        ("map tcp 80 --prefer-failure", "--external-port"),
        ("map tcp 80 --external-port 80 --prefer-failure --ports 2", "--ports"),
        ("map tcp 80 --ports 0", "--ports"),
        ("map tcp 80 --filter 192.0.2.0/33", "prefix"),
        ("map tcp 80 --third-party 127.0.0.1", "itself"),
        ("map tcp 80 --source ::1", "families"),
        ("peer tcp 0 192.0.2.1:80", "one internal port"),
        ("peer tcp 80 192.0.2.1", "a port"),
        (&many_filters, "does not fit"),
        (&long_description, "does not fit"),
    ] {
        pcp(&host, &format!("{arguments} --server 127.0.0.1")).assert_refused(2, &[word]);
    }
    server.set_nonblocking(true).unwrap();
    assert!(server.recv(&mut [0; 64]).is_err());
}

#[test]
fn a_missing_silent_or_older_server_exits_with_1() {
    let host = Namespace::new().unwrap();
    pcp(&host, "announce").assert_refused(1, &["no IPv4 default router", "--server"]);
    for request in ["announce", "map udp 4000"] {
        let request = format!("{request} --server 127.0.0.1");
        pcp(&host, &request).assert_refused(1, &["no PCP server listens on 127.0.0.1:5351"]);
        let server = host.udp((Ipv4Addr::LOCALHOST, 5351)).unwrap();
        std::thread::scope(|scope| {
            let asking = scope.spawn(|| pcp(&host, &request));
            let (_, client) = server.recv_from(&mut [0; 1100]).unwrap();
            server.send_to(&[0, 0x80, 0, 1, 0, 0, 0, 9], client).unwrap();
            asking.join().unwrap().assert_refused(1, &["speaks NAT-PMP"]);
        });
        pcp(&host, &format!("{request} --timeout 200ms")).assert_refused(1, &["no answer", "200ms"]);
    }
}

#[test]
fn keep_recovers_after_the_server_loses_its_store_and_deletes_on_ctrl_c() {
    let lab = start(Topology::home());
    let (client, home) = (lab.host("client"), lab.gateway("home"));
    // Two hours' lifetime: only the announcement can bring them to ask again. They share its port.
    let mut kept = ["tcp", "udp"].map(|protocol| Kept::start(client, &format!("map {protocol} 8080")));
    let before = kept.each_ref().map(|kept| external(&kept.until("event", "mapped")));
    let_the_epoch_age(lab.host("client"));
    lose_state(home);
    assert_eq!(kept.each_ref().map(|kept| external(&kept.until("event", "renewed"))), before);
    assert_tcp_open(&lab, before[0].port(), 8080);
    for kept in &mut kept {
        kept.interrupt();
        kept.until("event", "deleted");
    }
    assert_eq!(home.mappings().unwrap(), [Value::Null; 0]);
    assert_tcp_closed(&lab, before[0].port(), 8080);
}

#[test]
fn keep_renews_and_tells_of_an_expiry_in_an_outage() {
    let lab = start(Topology::home().config("home", "pcp.min_lifetime = 1"));
    let kept = Kept::start(lab.host("client"), "map tcp 8080 --lifetime 6");
    let port = external(&kept.until("event", "renewed")).port();
    lab.gateway("home").stop().unwrap();
    kept.until("event", "expired");
    lab.gateway("home").start().unwrap();
    assert_eq!(external(&kept.until("event", "mapped")).port(), port);
    assert_tcp_open(&lab, port, 8080);
}

#[test]
fn keep_prints_a_new_external_address() {
    let lab = start(Topology::home());
    let kept = Kept::start(lab.host("client"), "map tcp 8080");
    kept.until("event", "mapped");
    lab.host("home").sysctl("net/ipv4/conf/wan/promote_secondaries", "1").unwrap();
    lab.host("home").add_address("wan", "203.0.113.2/24").unwrap();
    lab.host("home").delete_address("wan", &format!("{PUBLIC}/24")).unwrap();
    let moved = external(&kept.until("event", "changed"));
    assert_eq!(moved.ip(), Ipv4Addr::new(203, 0, 113, 2));
    let _listener = lab.host("client").listen((CLIENT, 8080)).unwrap();
    lab.host("remote").connect(moved).unwrap();
}

#[test]
fn announce_works_over_ipv6_and_hears_of_lost_state() {
    let lab = start(Topology::home());
    let (client, home) = (lab.host("client"), lab.host("home"));
    for (host, link, address) in [
        (home, "lan", "fe80::1/64"),
        (home, "lan", "2001:db8::1/64"),
        (client, "eth0", "2001:db8::10/64"),
        (client, "eth0", "fd00::10/64"),
    ] {
        host.add_address(link, address).unwrap();
    }
    client.output("ip", &["-6", "route", "add", "default", "via", "fe80::1", "dev", "eth0"]).unwrap();
    let_the_epoch_age(lab.host("client"));
    let mut kept = ["-6", "--server fe80::1%eth0", "--server 2001:db8::1"]
        .map(|server| Kept::start(client, &format!("announce {server}")));
    for (kept, server) in kept.iter().zip(["[fe80::1%", "[fe80::1%", "[2001:db8::1]:5351"]) {
        assert_contains(kept.until("lost_state", false)["server"].as_str().unwrap(), &[server]);
    }
    lose_state(lab.gateway("home"));
    for kept in &mut kept {
        kept.until("lost_state", true);
        kept.interrupt();
    }
    let asked: Value = serde_json::from_str(&pcp(client, "map tcp 8080 -6 --json").stdout).unwrap();
    assert_eq!(asked["internal"], "[2001:db8::10]:8080", "the global address is the one to map");
}
