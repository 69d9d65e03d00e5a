//! What the tests share. Each helper panics with its reason, and a lab then prints its logs.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use aya::programs::{SchedClassifier, TcAttachType};
use gateway::lab::{CLIENT, Gateway, Lab, Namespace, PUBLIC, REMOTE, Topology, exchange};
use serde_json::Value;

pub const PORTGATE: &str = env!("CARGO_BIN_EXE_portgate");

/// How long a packet that must not arrive is given. Load can hide a fault here, never invent one.
pub const SILENCE: Duration = Duration::from_millis(300);

/// Makes a module of tests from a function that takes a `datapath.mode`, one test for each name and mode.
macro_rules! in_modes {
    ($test:ident: $($name:ident = $mode:literal),+) => {
        mod $test {$(
            #[test]
            fn $name() {
                super::$test($mode);
            }
        )+}
    };
}
pub(crate) use in_modes;

/// Makes the tests `tc` and `xdp` from each function.
macro_rules! on_both_hooks {
    ($($test:ident),+ $(,)?) => {$(
        $crate::support::in_modes!($test: tc = "tc", xdp = "xdp");
    )+};
}
pub(crate) use on_both_hooks;

/// Makes the tests `tc`, `tc_fast` and `xdp` from each function.
macro_rules! on_every_path {
    ($($test:ident),+ $(,)?) => {$(
        $crate::support::in_modes!($test: tc = "tc", tc_fast = "tc-fast", xdp = "xdp");
    )+};
}
pub(crate) use on_every_path;

/// Runs a command whose words have no spaces in them, and returns its output.
#[track_caller]
pub fn run(host: &Namespace, command: &str) -> String {
    let words: Vec<_> = command.split(' ').collect();
    host.output(words[0], &words[1..]).unwrap()
}

/// The sum of a host's counters of this name, over all protocols.
pub fn snmp(lab: &Lab, host: &str, counter: &str) -> usize {
    let table = lab.host(host).read("/proc/thread-self/net/snmp").unwrap();
    let rows: Vec<&str> = table.lines().collect();
    let cells = rows.chunks(2).flat_map(|pair| pair[0].split(' ').zip(pair[1].split(' ')));
    cells.filter(|(name, _)| *name == counter).map(|(_, value)| value.parse::<usize>().unwrap()).sum()
}

/// Builds a lab and starts its gateways. The kernel's BTF is hidden from them, because they start sooner without it.
pub fn launch(topology: Topology) -> Lab {
    let lab = topology.build(PORTGATE).unwrap();
    for gateway in lab.gateways() {
        gateway.host().hide_kernel_btf().unwrap();
        gateway.start().unwrap();
    }
    lab
}

/// Starts a lab, and waits until `home` knows its public address.
pub fn start(topology: Topology) -> Lab {
    let lab = launch(topology);
    lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();
    lab
}

/// [`start`], with every gateway in one `datapath.mode`.
pub fn start_on(mode: &str, topology: Topology) -> Lab {
    start(topology.config_all(&format!("datapath.mode = '{mode}'")))
}

/// Starts each daemon with `PORTGATE_LOG=trace`.
pub fn start_at_trace_level(topology: Topology) -> Lab {
    let lab = topology.build(PORTGATE).unwrap();
    for gateway in lab.gateways() {
        let mut run = gateway.command(&["run"]);
        run.env("PORTGATE_LOG", "trace");
        gateway.start_with(run).unwrap();
    }
    lab
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// The command failed with this status, and with one message that holds each of `words`.
    #[track_caller]
    pub fn assert_refused(&self, code: i32, words: &[&str]) {
        assert_eq!(self.code, Some(code), "{self:#?}");
        assert_contains(&self.stderr, words);
        assert_eq!(self.stdout, "");
        let begins_one = |line: &&str| line.starts_with("portgate: ") || line.starts_with("error: ");
        let messages = self.stderr.lines().filter(begins_one).count();
        assert_eq!(messages, 1, "{self:#?}");
        assert!(!self.stderr.contains("panicked") && !self.stderr.contains("backtrace"), "{self:#?}");
    }
}

#[track_caller]
pub fn assert_contains(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in:\n{text}");
    }
}

/// `portgate`, inside `host`, with no capability.
pub fn unprivileged(host: &Namespace) -> Command {
    let mut command = host.command("setpriv");
    command.args(["--bounding-set=-all", "--inh-caps=-all", PORTGATE]);
    command
}

/// Runs Debian's `upnpc` on `client`. Without `-i` it rejects an address from a documentation range.
pub fn upnpc(lab: &Lab, arguments: &str) -> String {
    let arguments: Vec<&str> = ["-i"].into_iter().chain(arguments.split(' ')).collect();
    lab.host("client").output("upnpc", &arguments).unwrap()
}

/// Sends one datagram, which must arrive intact, and returns the source that the receiver saw.
#[track_caller]
pub fn deliver(from: &UdpSocket, destination: impl Into<SocketAddr>, to: &UdpSocket) -> SocketAddr {
    let (sent, destination): ([u8; 32], _) = (rand::random(), destination.into());
    from.send_to(&sent, destination).unwrap();
    let mut received = [0; 64];
    let Ok((length, source)) = to.recv_from(&mut received) else {
        panic!("a datagram from {:?} to {destination} was lost", from.local_addr())
    };
    assert_eq!(received[..length], sent);
    source
}

/// Sends a datagram and an answer to it, and returns the source that the receiver saw.
#[track_caller]
pub fn round_trip(from: &UdpSocket, destination: impl Into<SocketAddr>, to: &UdpSocket) -> SocketAddr {
    let destination = destination.into();
    let source = deliver(from, destination, to);
    assert_eq!(deliver(to, source, from), destination, "the answer's source");
    source
}

/// A [`round_trip`] and one more datagram, after which the flow does not give way to others.
#[track_caller]
pub fn confirm(from: &UdpSocket, destination: impl Into<SocketAddr>, to: &UdpSocket) -> SocketAddr {
    let destination = destination.into();
    round_trip(from, destination, to);
    deliver(from, destination, to)
}

#[track_caller]
pub fn assert_not_delivered(from: &UdpSocket, destination: impl Into<SocketAddr>, to: &UdpSocket) {
    from.send_to(b"unwanted", destination.into()).unwrap();
    let patience = to.read_timeout().unwrap();
    to.set_read_timeout(Some(SILENCE)).unwrap();
    assert_eq!(to.recv_from(&mut [0; 64]).map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
    to.set_read_timeout(patience).unwrap();
}

/// A new connection from `client` to `remote`: the client's end, then the remote's.
pub fn connect_out(lab: &Lab) -> (TcpStream, TcpStream) {
    let listener = lab.host("remote").listen((REMOTE, 0)).unwrap();
    let inside = lab.host("client").connect(listener.local_addr().unwrap()).unwrap();
    (inside, listener.accept().unwrap().0)
}

/// A new connection from `remote` to a public port reaches this port of `client`, and carries data.
pub fn assert_tcp_open(lab: &Lab, public_port: u16, internal_port: u16) {
    let listener = lab.host("client").listen((CLIENT, internal_port)).unwrap();
    let outside = lab.host("remote").connect((PUBLIC, public_port)).unwrap();
    let (inside, peer) = listener.accept().unwrap();
    assert_eq!(peer, outside.local_addr().unwrap());
    exchange(&outside, &inside, 256 << 10).unwrap();
}

pub fn assert_tcp_closed(lab: &Lab, public_port: u16, internal_port: u16) {
    let _listener = lab.host("client").listen((CLIENT, internal_port)).unwrap();
    let attempt = lab.host("remote").connect_within((PUBLIC, public_port), SILENCE);
    assert!(attempt.is_err(), "port {public_port} is open");
}

/// A time that the port log can tell from all that was done before the call, and all that is done after it.
pub fn now() -> String {
    // The log counts milliseconds, and a holder has both its first and its last.
    const APART: Duration = Duration::from_millis(5);
    sleep(APART);
    let now = SystemTime::now();
    sleep(APART);
    humantime::format_rfc3339_millis(now).to_string()
}

/// The sum of a gateway's drop counters.
pub fn drops(gateway: &Gateway) -> u64 {
    gateway.status().unwrap()["drops"]
        .as_object()
        .unwrap()
        .values()
        .map(|count| count.as_u64().unwrap())
        .sum()
}

/// How many programs the kernel has on a gateway's `lan` and `wan`, by XDP, clsact or TCX.
pub fn attached_programs(host: &Namespace) -> usize {
    let listed: Value = serde_json::from_str(&host.output("bpftool", &["--json", "net"]).unwrap()).unwrap();
    let listed = ["xdp", "tc"].map(|hook| listed[0][hook].as_array().unwrap().len());
    // Debian 12's bpftool predates TCX. So does its kernel, where the query fails.
    let by_tcx =
        |name, side| SchedClassifier::query_tcx(name, side).map_or(0, |(_, programs)| programs.len());
    let on_both_sides = |name| by_tcx(name, TcAttachType::Ingress) + by_tcx(name, TcAttachType::Egress);
    listed.iter().sum::<usize>() + host.run(|| on_both_sides("lan") + on_both_sides("wan"))
}

/// The id of the XDP program that a device has.
pub fn xdp_program(host: &Namespace, name: &str) -> Option<u64> {
    let links: Value = serde_json::from_str(&run(host, &format!("ip -j link show {name}"))).unwrap();
    links[0]["xdp"]["prog"]["id"].as_u64()
}

/// Whether the kernel forwards the IPv4 packets that arrive on `interface`.
pub fn forwards(host: &Namespace, interface: &str) -> bool {
    host.read(&format!("/proc/sys/net/ipv4/conf/{interface}/forwarding")).unwrap().trim() != "0"
}

/// The host is as the lab made it: no program, no pin, no forwarding.
#[track_caller]
pub fn assert_untouched(host: &Namespace) {
    assert_eq!(attached_programs(host), 0, "programs are attached");
    let pins = host.run(|| std::fs::read_dir(Gateway::PIN_DIR).map_or(0, Iterator::count));
    assert_eq!(pins, 0, "pins are left");
    for scope in ["all", "lan", "wan"] {
        assert!(!forwards(host, scope), "forwarding is left on for {scope}");
    }
}

/// libtorrent maps its port by `source`, and a remote host reaches it there.
pub fn assert_libtorrent_maps(config: &str, source: &str) {
    let lab = start(Topology::home().config("home", config));
    let client = lab.host("client");
    let script = include_str!("python/torrent.py");
    let mut libtorrent = client.spawn("/usr/bin/python3", &["-c", script, source]).unwrap();
    gateway::lab::wait_for("libtorrent to report its mappings", || {
        assert_eq!(libtorrent.exit_status()?, None, "this test needs python3-libtorrent");
        let alerts = client.read("/run/alerts").unwrap_or_default();
        Ok(["TCP/6881", "UDP/6881"].iter().all(|port| alerts.contains(port)))
    })
    .unwrap();
    let sources: Vec<_> =
        lab.gateway("home").mappings().unwrap().iter().map(|it| it["source"].clone()).collect();
    assert_eq!(sources, [source; 2]);
    lab.host("remote").connect((PUBLIC, 6881)).unwrap();
}

/// Whether some bytes that one end of a connection writes now reach the other within [`SILENCE`].
pub fn passes(mut from: &TcpStream, mut to: &TcpStream) -> bool {
    // Bytes that an earlier call wrote may have come late.
    to.set_nonblocking(true).unwrap();
    while to.read(&mut [0; 64]).is_ok_and(|len| len != 0) {}
    to.set_nonblocking(false).unwrap();
    let patience = to.read_timeout().unwrap();
    to.set_read_timeout(Some(SILENCE)).unwrap();
    from.set_nodelay(true).unwrap();
    let arrived = from.write_all(b"x").is_ok() && to.read(&mut [0]).is_ok_and(|len| len == 1);
    to.set_read_timeout(patience).unwrap();
    arrived
}

/// A connection from `caller` to `destination`, which `called` answers on `port`. It has carried enough for a fast path.
pub fn connect_busy(
    lab: &Lab,
    (caller, destination): (&str, SocketAddr),
    (called, port): (&str, u16),
) -> (TcpStream, TcpStream) {
    let listener = lab.host(called).listen((Ipv6Addr::UNSPECIFIED, port)).unwrap();
    let calling = lab.host(caller).connect(destination).unwrap();
    let answering = listener.accept().unwrap().0;
    exchange(&calling, &answering, 1 << 20).unwrap();
    (calling, answering)
}
