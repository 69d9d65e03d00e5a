//! What a kept lab's links do. No test here asks for a speed: each time is a lower bound, which load cannot break.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use gateway::lab::{CLIENT, Namespace, Process, REMOTE, exchange, stdout_of, wait_for};
use nix::sys::signal::Signal;
use serde_json::json;

use super::Named;
use super::files::sample;
use crate::support::*;

/// How long it takes to send this much each way between `client` and `remote`.
fn time_to_exchange(lab: &Named, bytes: usize) -> Duration {
    let listener = lab.host("remote").listen((REMOTE, 0)).unwrap();
    let inside = lab.host("client").connect(listener.local_addr().unwrap()).unwrap();
    let (outside, begun) = (listener.accept().unwrap().0, Instant::now());
    exchange(&inside, &outside, bytes).unwrap();
    begun.elapsed()
}

/// Captures the link during `traffic`, and returns tshark's line of `fields` for each frame that passes `filter`.
fn capture(lab: &Named, link: &str, filter: &str, fields: &str, traffic: impl FnOnce()) -> Vec<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = lab.command(&format!("capture {link} -w {}", file.path().display()));
    command.stderr(Stdio::piped());
    let mut capture = Process::spawn(command).unwrap();
    let mut said = BufReader::new(capture.child().stderr.take().unwrap()).lines();
    assert_contains(&said.next().unwrap().unwrap(), &["capturing"]);
    traffic();
    capture.signal(Signal::SIGINT).unwrap();
    assert!(capture.wait().unwrap().success());
    assert_contains(&said.next().unwrap().unwrap(), &["captured, 0 lost"]);
    let mut tshark = Command::new("tshark");
    tshark
        .arg("-nr")
        .arg(file.path())
        .args(["-Y", filter, "-Tfields"])
        .args(fields.split(' ').map(|it| format!("-e{it}")));
    stdout_of(&mut tshark).unwrap().lines().map(|line| line.replace('\t', " ")).collect()
}

#[test]
fn a_link_between_two_xdp_gateways_is_captured_cut_and_shaped() {
    let machine = Namespace::new().unwrap();
    let lab = Named(&machine, "default");
    lab.run("up cascade");
    let (inside, outside) =
        (lab.host("client").udp((CLIENT, 4000)).unwrap(), lab.host("remote").udp((REMOTE, 4001)).unwrap());
    let trip = || round_trip(&inside, (REMOTE, 4001), &outside);
    let in_xdp = || {
        ["home", "carrier"].map(|it| {
            lab.json(&format!("exec {it} -- portgate status --json"))["packets"]["xdp"].as_u64().unwrap()
        })
    };
    let goes_by_xdp = |trips: u64| {
        let before = in_xdp();
        (0..trips).for_each(|_| _ = trip());
        in_xdp().iter().zip(before).all(|(after, before)| after - before >= trips)
    };
    wait_for("the fast path", || Ok(goes_by_xdp(3))).unwrap();
    let frames = capture(&lab, "access", "udp.port == 4001", "frame.interface_name ip.src", || {
        assert!(goes_by_xdp(20))
    });
    assert_eq!(frames, ["home:wan 100.64.0.2", "carrier:lan 203.0.113.10"].repeat(20));

    let carrier = |host, name| lab.sh(host, &format!("cat /sys/class/net/{name}/carrier"));
    lab.run("cut access");
    assert_eq!([carrier("home", "wan"), carrier("carrier", "lan")], ["0\n", "0\n"]);
    assert_contains(&lab.sh("home", "ip route"), &["default via 100.64.0.1"]);
    assert_eq!(lab.json("status --json")["links"][1]["cut"], json!(["home", "carrier"]));
    assert_not_delivered(&inside, (REMOTE, 4001), &outside);
    lab.run("mend access");
    assert_eq!([carrier("home", "wan"), carrier("carrier", "lan")], ["1\n", "1\n"]);
    lab.run("exec client -- ping -n -c1 -w20 203.0.113.10");
    lab.outcome("cut acess").assert_refused(2, &["lan, access, internet"]);

    for (state, shown) in [("down", "0\n"), ("up", "1\n")] {
        lab.run(&format!("exec remote -- ip link set eth0 {state}"));
        wait_for("the far end to follow", || Ok(carrier("carrier", "wan") == shown)).unwrap();
    }
    lab.run("exec client -- ping -n -c1 -w20 203.0.113.10");

    lab.run("exec home -- tc qdisc add dev wan root tbf rate 10mbit burst 10kb latency 50ms");
    let leaves_xdp = || lab.json("exec home -- portgate status --json")["interfaces"][1]["path"] != "xdp";
    wait_for("the daemon to see the shaper", || Ok(leaves_xdp())).unwrap();
    assert!(time_to_exchange(&lab, 1_250_000) > Duration::from_millis(950));
}

#[test]
fn a_slow_line_has_its_rate_loss_delay_and_mtu() {
    let machine = Namespace::new().unwrap();
    let lab = Named(&machine, "default");
    let said = lab.up(&sample("slow-line").replace("\"1%\"", "\"0%\""));
    let has_netem =
        Outcome::of(machine.command("tc").args("qdisc add dev lo root netem".split(' '))).code == Some(0);
    assert_eq!(said.contains("this kernel has no netem"), !has_netem, "{said}");
    assert_eq!(lab.json("status --json")["links"][0]["delay_line"], !has_netem);
    assert_eq!(lab.sh("remote", "cat /sys/class/net/eth0/mtu"), "1492\n");
    assert!(time_to_exchange(&lab, 1) >= Duration::from_millis(20));
    assert!(time_to_exchange(&lab, 1_250_000) > Duration::from_millis(950));
}

/// `far` has a delay and the offloads of a new veth. `air` has three ends, and loses a fifth of its frames. `modem` is slow.
const LOSSY: &str = r#"
[[link]]
name = "air"
loss = "20%"
[[link]]
name = "far"
delay = "1 ms"
offloads = ["tso", "tx-checksum"]
[[link]]
name = "modem"
rate = "64 kbit/s"

[[host]]
name = "caller{n}"
count = 2
interfaces = [{ name = "eth0", link = "modem", addresses = ["10.0.1.{n}/24"] }]
[[host]]
name = "client"
interfaces = [{ name = "eth0", link = "far" }, { name = "air", link = "air", addresses = ["10.0.0.1/24"] }]
bridges = [{ name = "br0", ports = ["eth0"], addresses = ["192.168.1.10/24"] }]
routes = [{ to = "203.0.113.0/24", interface = "br0" }]
[[host]]
name = "remote"
interfaces = [{ name = "eth0", link = "far", addresses = ["203.0.113.10/24"] }]
routes = [{ to = "default", interface = "eth0" }]
[[host]]
name = "listener{n}"
count = 2
interfaces = [{ name = "air", link = "air", addresses = ["{10.0.0.1+n}/24"] }]
"#;

#[test]
fn an_impaired_link_loses_its_share_and_keeps_offloads_and_vlan_tags() {
    let machine = Namespace::new().unwrap();
    let lab = Named(&machine, "default");
    lab.up(LOSSY);
    assert_contains(
        &lab.sh("remote", "ethtool -k eth0"),
        &["tcp-segmentation-offload: on", "generic-receive-offload: off"],
    );
    time_to_exchange(&lab, 1 << 20);

    let sender = lab.host("client").udp(([10, 0, 0, 1], 0)).unwrap();
    sender.set_broadcast(true).unwrap();
    // Nothing listens, so each datagram that arrives is counted.
    let arrived = |host| {
        let counts = lab.sh(host, "grep ^Udp: /proc/net/snmp | tail -1");
        counts.split(' ').nth(8).unwrap().parse::<u32>().unwrap()
    };
    for _ in 0..1000 {
        sender.send_to(b"x", "10.0.0.255:9").unwrap();
        std::thread::sleep(Duration::from_micros(500));
    }
    // Each bound is eight standard deviations from 800.
    for host in ["listener1", "listener2"] {
        wait_for("most to arrive", || Ok(arrived(host) > 700)).unwrap();
        assert!(arrived(host) < 900);
    }

    let send_tagged = "import socket; s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); s.bind(('eth0', 0)); \
        s.send(bytes.fromhex('ffffffffffff 020000000001 8100 002a 88b5') + bytes(50))";
    let tags = capture(&lab, "far", "vlan", "frame.interface_name vlan.id frame.len", || {
        lab.host("remote").output("python3", &["-c", send_tagged]).unwrap();
    });
    assert_eq!(tags, ["remote:eth0 42 68"]);

    // A frame of 1,442 bytes takes 180 ms each way.
    let pings = lab.sh("caller1", "ping -n -c1 -w20 10.0.1.2 >/dev/null; ping -n -c1 -s1400 -w20 10.0.1.2");
    assert!(pings.rsplit('/').nth(1).unwrap().parse::<f64>().unwrap() >= 360.0, "{pings}");

    lab.sh("caller1", "ip link del eth0");
    lab.run("cut modem");
    assert_eq!(lab.sh("caller2", "cat /sys/class/net/eth0/carrier"), "0\n");
    lab.outcome("mend modem").assert_refused(1, &["caller1 has deleted its interface"]);
}
