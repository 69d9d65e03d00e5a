//! `capture`, as tshark and tcpdump read it.

use std::io::{BufRead, BufReader, Read};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::{ChildStderr, Command, Stdio};

use gateway::lab::{
    B4, CLIENT, CLIENT6, Gateway, HOME_WAN, Lab, PUBLIC, Process, REMOTE, REMOTE6, Topology, embedded,
    exchange, stdout_of, wait_for,
};
use nix::sys::signal::Signal;
use tempfile::NamedTempFile;

use crate::flow::Flow;
use crate::listings::run;
use crate::shares::Shares;
use crate::support::*;

const SECOND: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);

on_every_path!(each_packet_shows_once_on_each_side_and_stays_on_its_path);
in_modes!(a_host_is_followed_through_a_tunnel: tc = "tc", xdp = "xdp");
in_modes!(a_host_is_followed_into_the_other_family: tc = "tc", xdp = "xdp");

pub struct Capture {
    process: Process,
    messages: BufReader<ChildStderr>,
    file: NamedTempFile,
}

impl Capture {
    /// Returns once the command says that it captures.
    pub fn start(gateway: &Gateway, arguments: &str) -> Self {
        let file = NamedTempFile::new().unwrap();
        let stdout = file.reopen().unwrap();
        Self::spawn(gateway, &format!("{arguments} -w -"), stdout.into(), file)
    }

    fn spawn(gateway: &Gateway, arguments: &str, stdout: Stdio, file: NamedTempFile) -> Self {
        let mut command =
            gateway.command(&Vec::from_iter(["capture"].into_iter().chain(arguments.split_whitespace())));
        command.stdout(stdout).stderr(Stdio::piped());
        let (mut process, mut greeting) = (Process::spawn(command).unwrap(), String::new());
        let mut messages = BufReader::new(process.child().stderr.take().unwrap());
        messages.read_line(&mut greeting).unwrap();
        assert_contains(&greeting, &["capturing"]);
        Self { process, messages, file }
    }

    /// Waits for the command to end, and returns the packets that it says it has captured and lost.
    fn counts(&mut self) -> [usize; 2] {
        let (status, mut summary) = (self.process.wait().unwrap(), String::new());
        self.messages.read_to_string(&mut summary).unwrap();
        assert!(status.success(), "{summary}");
        Vec::from_iter(summary.split(' ').filter_map(|word| word.parse().ok())).try_into().unwrap()
    }

    /// Presses Ctrl-C, and returns these fields of each packet. None may have been lost.
    pub fn finish(mut self, fields: &[&str]) -> Vec<String> {
        self.process.signal(Signal::SIGINT).unwrap();
        let (counts, packets) = (self.counts(), decode(self.file.path(), fields));
        assert_eq!(counts, [packets.len(), 0]);
        packets
    }
}

fn decode(file: &Path, fields: &[&str]) -> Vec<String> {
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-o", "ip.defragment:FALSE", "-Tfields", "-Eseparator=/s", "-r"]).arg(file);
    tshark.args(fields.iter().flat_map(|field| ["-e", field]));
    let words = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
    stdout_of(&mut tshark).expect("this test needs tshark").lines().map(words).collect()
}

fn sockets(lab: &Lab, host: &str, inside: impl Into<SocketAddr>, port: u16) -> (UdpSocket, UdpSocket) {
    (lab.host(host).udp(inside).unwrap(), lab.host("remote").udp((Ipv6Addr::UNSPECIFIED, port)).unwrap())
}

/// `rounds` datagrams each way.
fn talk((inside, outside): &(UdpSocket, UdpSocket), server: impl Into<SocketAddr> + Copy, rounds: usize) {
    for _ in 0..rounds {
        deliver(outside, deliver(inside, server, outside), inside);
    }
}

#[track_caller]
fn assert_rounds(packets: &[String], round: &[String], rounds: usize) {
    assert_eq!(packets, Vec::from_iter(round.iter().cloned().cycle().take(round.len() * rounds)));
}

fn can_capture(gateway: &Gateway) -> bool {
    gateway.host().run(|| Path::new(Gateway::PIN_DIR).join("capture").exists())
}

fn each_packet_shows_once_on_each_side_and_stays_on_its_path(mode: &str) {
    const FIELDS: [&str; 5] =
        ["frame.interface_name", "frame.packet_flags_direction", "ip.src", "ip.dst", "ip.ttl"];
    let lab = start_on(mode, Topology::home().lan_host("second", SECOND));
    let (home, other) = (lab.gateway("home"), Flow::from(&lab, "second"));
    other.assert_on(&lab, mode);
    let mut captures = Vec::new();
    other.assert_outlasts(|| {
        captures.extend(
            [format!("--host {CLIENT} --protocol udp"), "--port 80".into()]
                .map(|it| Capture::start(home, &it)),
        );
    });
    let (by_port, by_host) = (captures.pop().unwrap(), captures.pop().unwrap());
    other.assert_on(&lab, mode);
    let flow = sockets(&lab, "client", (CLIENT, 4000), 7000);
    talk(&flow, (REMOTE, 7000), 5);
    home.reconfigure("nat.max_sessions = 50000").unwrap();
    talk(&flow, (REMOTE, 7000), 5);
    let shares = Shares::during(home, || talk(&flow, (REMOTE, 7000), 20));
    assert_eq!(shares.slow == 40, mode == "tc", "{shares:?}");
    let (inside, outside) = connect_busy(&lab, ("client", (REMOTE, 80).into()), ("remote", 80));

    let round = [
        format!("lan 0x00000001 {CLIENT} {REMOTE} 64"),
        format!("wan 0x00000002 {PUBLIC} {REMOTE} 63"),
        format!("wan 0x00000001 {REMOTE} {PUBLIC} 64"),
        format!("lan 0x00000002 {REMOTE} {CLIENT} 63"),
    ];
    assert_rounds(&by_host.finish(&FIELDS), &round, 30);
    // Each side has every byte that the connection has carried, in packets that are whole.
    let segments = by_port.finish(&["frame.interface_name", "tcp.len", "frame.len", "frame.cap_len"]);
    let segments = Vec::from_iter(segments.iter().map(|it| Vec::from_iter(it.split(' '))));
    assert!(segments.iter().all(|it| it[2] == it[3]));
    for side in ["lan", "wan"] {
        let bytes: usize =
            segments.iter().filter(|it| it[0] == side).map(|it| it[1].parse::<usize>().unwrap()).sum();
        assert!(bytes >= 2 << 20, "{bytes} bytes on {side}");
    }
    other.assert_outlasts(|| wait_for("the usual programs", || Ok(!can_capture(home))).unwrap());
    other.assert_on(&lab, mode);
    exchange(&inside, &outside, 1 << 16).unwrap();
}

fn a_host_is_followed_through_a_tunnel(mode: &str) {
    let lab = start_on(mode, Topology::dslite());
    let captures = [("home", CLIENT.to_string()), ("carrier", B4.to_string())]
        .map(|(gateway, host)| Capture::start(lab.gateway(gateway), &format!("--host {host} --port 4000")));
    talk(&sockets(&lab, "client", (CLIENT, 4000), 7000), (REMOTE, 7000), 10);
    talk(&sockets(&lab, "client", (CLIENT, 4001), 7001), (REMOTE, 7001), 10);
    let [at_b4, at_aftr] = captures.map(|it| it.finish(&["frame.interface_name", "ipv6.nxt", "ip.src"]));
    let round = [
        format!("lan {CLIENT}"),
        format!("wan 4 {CLIENT}"),
        format!("wan 4 {REMOTE}"),
        format!("lan {REMOTE}"),
    ];
    assert_rounds(&at_b4, &round, 10);
    let round = [
        format!("lan 4 {CLIENT}"),
        format!("wan {PUBLIC}"),
        format!("wan {REMOTE}"),
        format!("lan 4 {REMOTE}"),
    ];
    assert_rounds(&at_aftr, &round, 10);

    // This datagram is fragmented both inside the tunnel and outside it. On the WAN its last fragment may come first.
    let captures =
        ["--port 4002", "--protocol udp,4"].map(|filter| Capture::start(lab.gateway("carrier"), filter));
    let (inside, outside) = sockets(&lab, "client", (CLIENT, 4002), 7002);
    inside.send_to(&[0; 3000], (REMOTE, 7002)).unwrap();
    wait_for("the datagram", || {
        outside.set_read_timeout(Some(SILENCE))?;
        Ok(outside.recv(&mut [0; 3000]).is_ok() || inside.send_to(&[0; 3000], (REMOTE, 7002)).is_err())
    })
    .unwrap();
    let [by_port, all] = captures.map(|it| it.finish(&["frame.interface_name", "ip.id", "ip.frag_offset"]));
    let of_ipv4 = |packets: Vec<String>| {
        packets.into_iter().filter(|it| it.starts_with("lan 0x") && !it.ends_with(" 0")).count()
    };
    let later_fragments = of_ipv4(all);
    assert!(later_fragments >= 2);
    assert_eq!(of_ipv4(by_port), later_fragments);
}

fn a_host_is_followed_into_the_other_family(mode: &str) {
    let lab = start_on(mode, Topology::firewall6().config("home", "[nat64]"));
    let [by_host, by_peer] = [CLIENT6.to_string(), REMOTE6.to_string()]
        .map(|host| Capture::start(lab.gateway("home"), &format!("--host {host} --port 7000-7002")));
    talk(&sockets(&lab, "client", (CLIENT6, 4000), 7000), (embedded(REMOTE), 7000), 10);
    talk(&sockets(&lab, "client", (CLIENT, 4001), 7001), (REMOTE, 7001), 10);
    let by_host = by_host.finish(&["frame.interface_name", "ipv6.src", "ip.src"]);
    let round = [
        format!("lan {CLIENT6}"),
        format!("wan {PUBLIC}"),
        format!("wan {REMOTE}"),
        format!("lan {}", embedded(REMOTE)),
    ];
    assert_rounds(&by_host, &round, 10);
    talk(&sockets(&lab, "client", (CLIENT6, 4002), 7002), (REMOTE6, 7002), 10);
    let round = ["lan 4002 64", "wan 4002 63", "wan 7002 64", "lan 7002 63"].map(String::from);
    assert_rounds(&by_peer.finish(&["frame.interface_name", "udp.srcport", "ipv6.hlim"]), &round, 10);
}

#[test]
fn a_visitor_is_found_by_any_end_with_its_fragments_and_errors() {
    let lab = start(Topology::cascade().config("carrier", "wan.ports = '40000-40999'"));
    let home = lab.gateway("home");
    upnpc(&lab, &format!("-n {CLIENT} 4000 5000 UDP"));
    let public: SocketAddr = home.mappings().unwrap()[0]["public"].as_str().unwrap().parse().unwrap();
    let filters =
        ["--port 4000".into(), format!("--host {PUBLIC} --port {}", public.port()), "--source upnp".into()];
    let captures = filters.map(|it: String| Capture::start(home, &it));
    talk(&sockets(&lab, "client", (CLIENT, 4001), 7001), (REMOTE, 7001), 3);
    let (service, visitor) =
        (lab.host("client").udp((CLIENT, 4000)).unwrap(), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    visitor.connect(public).unwrap();
    visitor.send(&[7; 2000]).unwrap();
    assert_eq!(service.recv(&mut [0; 3000]).unwrap(), 2000);
    drop(service);
    visitor.send(b"anyone?").unwrap();
    visitor.recv(&mut [0]).unwrap_err();
    for capture in captures {
        let mut packets = capture.finish(&["frame.interface_name", "ip.dst", "icmp.type"]);
        packets.sort();
        let expected = [
            vec![format!("lan {CLIENT}"); 3],
            vec![format!("lan {REMOTE},{CLIENT} 3")],
            vec![format!("wan {HOME_WAN}"); 3],
            vec![format!("wan {REMOTE},{HOME_WAN} 3")],
        ];
        assert_eq!(packets, expected.concat());
    }
}

#[test]
fn a_slow_reader_loses_packets_and_the_flow_none() {
    const ROUNDS: usize = 5000;
    let lab = start(Topology::home());
    let (home, file) = (lab.gateway("home"), NamedTempFile::new().unwrap());
    let mut slow = Capture::spawn(home, "--protocol udp --port 7000 -w -", Stdio::piped(), file);
    let mut stuck = Capture::spawn(
        home,
        "--protocol udp --port 7000 -w -",
        Stdio::piped(),
        NamedTempFile::new().unwrap(),
    );
    let (inside, outside) = sockets(&lab, "client", (CLIENT, 4000), 7000);
    let send = |rounds| {
        for _ in 0..rounds {
            inside.send_to(&[7; 1400], (REMOTE, 7000)).unwrap();
            outside.recv(&mut [0; 1400]).unwrap();
        }
    };
    // First the reader takes nothing, and then the daemon takes nothing from the kernel.
    send(ROUNDS);
    home.status().unwrap();
    home.signal(Signal::SIGSTOP).unwrap();
    send(ROUNDS);
    home.signal(Signal::SIGCONT).unwrap();

    let (mut pipe, mut copy) = (slow.process.child().stdout.take().unwrap(), slow.file.reopen().unwrap());
    let reader = std::thread::spawn(move || std::io::copy(&mut pipe, &mut copy).unwrap());
    slow.process.signal(Signal::SIGTERM).unwrap();
    let [captured, lost] = slow.counts();
    reader.join().unwrap();
    assert!(lost > 0 && captured + lost == 4 * ROUNDS, "{captured} captured, {lost} lost");
    assert_eq!(decode(slow.file.path(), &["udp.dstport"]), vec!["7000"; captured]);

    // What a reader has not taken some seconds after Ctrl-C is lost too.
    stuck.process.signal(Signal::SIGINT).unwrap();
    let [captured, lost] = stuck.counts();
    std::io::copy(stuck.process.child().stdout.as_mut().unwrap(), &mut stuck.file.reopen().unwrap()).unwrap();
    assert_eq!((decode(stuck.file.path(), &["udp.dstport"]).len(), captured + lost), (captured, 4 * ROUNDS));
}

#[test]
fn tcpdump_reads_the_pipe_and_a_failure_harms_no_file() {
    let lab = start(Topology::home());
    let (home, flow) = (lab.gateway("home"), Flow::from(&lab, "client"));
    let port = flow.server.port();
    let mut piped =
        Capture::spawn(home, &format!("--port {port} -w -"), Stdio::piped(), NamedTempFile::new().unwrap());
    let mut tcpdump = Command::new("tcpdump");
    tcpdump.args(["-nr", "-", "-c", "2"]).stdin(piped.process.child().stdout.take().unwrap());
    let source = flow.round_trip();
    let printed = stdout_of(&mut tcpdump).expect("this test needs tcpdump");
    assert_contains(&printed, &[&format!("IP {CLIENT}."), &format!("IP {PUBLIC}.{} >", source.port())]);
    drop(tcpdump);
    flow.assert_outlasts(|| _ = piped.counts());

    let file = NamedTempFile::new().unwrap();
    let path = file.path().to_owned();
    std::fs::write(&path, [0xff; 4096]).unwrap();
    let mut short =
        Capture::spawn(home, &format!("--port {port} -c 3 -s 42 -w {}", path.display()), Stdio::null(), file);
    flow.round_trip();
    assert_eq!(short.counts(), [3, 0]);
    assert_eq!(decode(&path, &["frame.len", "frame.cap_len"]), ["74 42"; 3]);

    run(home, "capture").assert_refused(2, &["--write"]);
    run(home, "capture -w /nowhere/a.pcapng").assert_refused(1, &["/nowhere/a.pcapng"]);
    let full = run(home, "capture -w /dev/full");
    assert_eq!(full.code, Some(1));
    assert_contains(&full.stderr, &["No space left"]);

    // A daemon that is killed leaves the capture's code in the kernel, and the next one takes it out.
    let mut orphaned = Capture::start(home, "");
    home.kill().unwrap();
    assert_eq!(orphaned.process.wait().unwrap().code(), Some(1));
    run(home, &format!("capture -w {}", path.display())).assert_refused(1, &["no daemon"]);
    assert_eq!(decode(&path, &["frame.len"]).len(), 3);
    assert!(can_capture(home));
    flow.assert_outlasts(|| home.start().unwrap());
    assert!(!can_capture(home));
}
