//! With `PORTGATE_LOG=trace`, the slow path says what it has decided about each new flow.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use gateway::lab::{CLIENT, CLIENT6, Gateway, Lab, PUBLIC, REMOTE, REMOTE6, Topology, embedded, wait_for};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::raw::await_drop;
use crate::support::{SILENCE, assert_not_delivered, deliver, round_trip, start_at_trace_level};

const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);

fn start_tracing(topology: Topology) -> Lab {
    let lab = start_at_trace_level(topology);
    lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();
    lab
}

/// Waits for the line about one flow, which must be the only one of its kind.
#[track_caller]
fn assert_traced(gateway: &Gateway, line: &str) {
    let count = || gateway.log().matches(&format!("TRACE flow: {line}\n")).count();
    assert!(wait_for("the line", || Ok(count() > 0)).is_ok(), "no {line:?} in:\n{}", gateway.log());
    assert_eq!(count(), 1, "{line}");
}

#[test]
fn each_decision_of_nat44_is_traced_once_with_its_reason() {
    let forward =
        format!("forward = [{{protocol = 'udp', external_port = 8000, internal = '{CLIENT}:8001'}}]");
    let topology = Topology::home().lan_host("neighbour", NEIGHBOUR).config("home", &forward);
    let lab = start_tracing(topology.config(
        "home",
        "wan.ports = '2000-65535'\nnat = { filtering = 'address-dependent', ports_per_subscriber = 3 }",
    ));
    let (home, udp) =
        (lab.gateway("home"), |host, endpoint: (Ipv4Addr, u16)| lab.host(host).udp(endpoint).unwrap());
    let (first, second) = (udp("remote", (REMOTE, 7000)), udp("remote", (REMOTE, 7001)));
    let client = udp("client", (CLIENT, 5000));
    let send = |from: &std::net::UdpSocket, to: &std::net::UdpSocket, why: &str| {
        let (source, destination) = (from.local_addr().unwrap(), to.local_addr().unwrap());
        let external = round_trip(from, destination, to);
        round_trip(from, destination, to);
        assert_traced(home, &format!("udp {source} > {destination} via {external}: {why}"));
    };
    send(&client, &first, "a new mapping, which keeps the source's port");
    let neighbour = udp("neighbour", (NEIGHBOUR, 5000));
    send(&neighbour, &first, "a new mapping, on another port, as the source's is taken");
    send(&neighbour, &second, "its source has an implicit mapping already");
    send(
        &udp("client", (CLIENT, 500)),
        &first,
        "a new mapping, on another port, as the source's is out of range",
    );
    let service = udp("client", (CLIENT, 8001));
    send(&service, &first, "its source has an explicit mapping");
    assert_not_delivered(&udp("client", (CLIENT, 5001)), (REMOTE, 7000), &first);
    assert_traced(home, &format!("udp {CLIENT}:5001 > {REMOTE}:7000: dropped: port_quota"));

    deliver(&second, (PUBLIC, 8000), &service);
    assert_traced(
        home,
        &format!("udp {REMOTE}:7001 > {PUBLIC}:8000 via {CLIENT}:8001: admitted by an explicit mapping"),
    );
    deliver(&second, (PUBLIC, 5000), &client);
    let why = "admitted by nat.filtering, as the host has sent from this port";
    assert_traced(home, &format!("udp {REMOTE}:7001 > {PUBLIC}:5000 via {CLIENT}:5000: {why}"));
    deliver(&second, (PUBLIC, 900), &udp("home", (PUBLIC, 900)));
    let why = "left to the gateway itself, as no mapping has the port";
    assert_traced(home, &format!("udp {REMOTE}:7001 > {PUBLIC}:900: {why}"));
    deliver(&client, (PUBLIC, 901), &udp("home", (PUBLIC, 901)));
    assert_traced(home, &format!("udp {CLIENT}:5000 > {PUBLIC}:901: {why}"));
}

#[test]
fn the_trace_has_just_the_drops_that_are_counted_and_says_what_it_lost() {
    const FLOWS: u16 = 4000;
    let lab = start_tracing(Topology::home().route("remote", "192.168.1.0/24", PUBLIC));
    let (home, remote) = (lab.gateway("home"), lab.host("remote"));
    // The gateway's own reset has no session. It leaves from a port outside `wan.ports`, and not from one within.
    assert_eq!(
        remote.run(|| TcpStream::connect((PUBLIC, 23))).unwrap_err().kind(),
        ErrorKind::ConnectionRefused
    );
    assert!(remote.run(|| TcpStream::connect_timeout(&(PUBLIC, 2223).into(), SILENCE)).is_err());
    await_drop(home, "unsolicited");
    remote.udp((REMOTE, 7000)).unwrap().send_to(b"x", (CLIENT, 22)).unwrap();
    assert_traced(home, &format!("udp {REMOTE}:7000 > {CLIENT}:22: dropped: foreign_destination"));
    let agree = || {
        let mut traced = BTreeMap::<String, u64>::new();
        for (_, reason) in home.log().lines().filter_map(|line| line.split_once(": dropped: ")) {
            *traced.entry(reason.into()).or_default() += 1;
        }
        Ok(serde_json::to_value(traced)? == home.status()?["drops"])
    };
    wait_for("the trace to agree with the counters", agree).unwrap();

    let (client, sent_before) = (lab.host("client").udp((CLIENT, 5000)).unwrap(), home.log().len());
    let server = remote.udp((REMOTE, 7000)).unwrap();
    home.signal(Signal::SIGSTOP).unwrap();
    for port in 10_000..10_000 + FLOWS {
        client.send_to(b"x", (REMOTE, port)).unwrap();
        // Each round trip lets the links' queues drain, so that every flow reaches the gateway.
        if port % 50 == 0 {
            round_trip(&client, (REMOTE, 7000), &server);
        }
    }
    home.signal(Signal::SIGCONT).unwrap();
    let tally = || {
        let log = home.log().split_off(sent_before);
        let lost = log.lines().filter_map(|line| line.split_once("the trace lost ")?.1.split(' ').next());
        let lost: usize = lost.map(|count| count.parse::<usize>().unwrap()).sum();
        (log.matches(&format!("TRACE flow: udp {CLIENT}:5000 >")).count(), lost)
    };
    wait_for("every flow to be accounted for", || Ok(tally().0 + tally().1 > usize::from(FLOWS))).unwrap();
    let (logged, lost) = tally();
    assert!(lost > 0 && logged + lost < usize::from(FLOWS) + 20, "{logged} logged, {lost} lost");
}

#[test]
fn ipv6_hosts_are_named_and_a_reload_keeps_the_trace() {
    let lab = start_tracing(Topology::firewall6());
    let (home, client) = (lab.gateway("home"), lab.host("client").udp((CLIENT6, 5000)).unwrap());
    home.reconfigure("[nat64]").unwrap();
    let (remote, remote6) = (lab.host("remote").udp((REMOTE, 7000)), lab.host("remote").udp((REMOTE6, 7000)));
    let (remote, remote6) = (remote.unwrap(), remote6.unwrap());
    assert_not_delivered(&remote6, (CLIENT6, 5000), &client);
    assert_traced(home, &format!("udp [{REMOTE6}]:7000 > [{CLIENT6}]:5000: dropped: filtered"));
    round_trip(&client, (REMOTE6, 7000), &remote6);
    assert_traced(
        home,
        &format!("udp [{CLIENT6}]:5000 > [{REMOTE6}]:7000: passed, as a host inside began it"),
    );
    round_trip(&client, (embedded(REMOTE), 7000), &remote);
    let why = "a new mapping, which keeps the source's port";
    assert_traced(home, &format!("udp [{CLIENT6}]:5000 > {REMOTE}:7000 via {PUBLIC}:5000: {why}"));
    let private = SocketAddr::from((embedded(Ipv4Addr::new(10, 0, 0, 1)), 7000));
    client.send_to(b"x", private).unwrap();
    assert_traced(home, &format!("udp [{CLIENT6}]:5000 > {private}: dropped: not_global"));
}

#[test]
fn both_ends_of_a_tunnel_trace_a_flow() {
    let lab = start_tracing(Topology::dslite());
    let (client, remote) = (lab.host("client").udp((CLIENT, 5000)), lab.host("remote").udp((REMOTE, 7000)));
    round_trip(&client.unwrap(), (REMOTE, 7000), &remote.unwrap());
    let (b4, aftr) = (lab.gateway("home"), lab.gateway("carrier"));
    assert_traced(b4, &format!("udp {CLIENT}:5000 > {REMOTE}:7000: passed untranslated, through the tunnel"));
    let source = format!("{CLIENT}:5000 behind {}", b4.status().unwrap()["tunnel"]["b4"].as_str().unwrap());
    let why = "a new mapping, which keeps the source's port";
    assert_traced(aftr, &format!("udp {source} > {REMOTE}:7000 via {PUBLIC}:5000: {why}"));
}

#[test]
fn without_the_trace_level_no_program_keeps_the_code_for_it() {
    let lab = start_tracing(Topology::home());
    let home = lab.gateway("home");
    let egress_len = || {
        let pid = home.pid().unwrap();
        let infos = std::fs::read_dir(format!("/proc/{pid}/fdinfo")).unwrap().flatten();
        let infos = Vec::from_iter(infos.filter_map(|it| std::fs::read_to_string(it.path()).ok()));
        let ids = infos.iter().filter_map(|info| info.lines().find_map(|line| line.strip_prefix("prog_id:")));
        let size = |id: &str| {
            let shown = home.host().output("bpftool", &["--json", "prog", "show", "id", id.trim()]).unwrap();
            let shown: Value = serde_json::from_str(&shown).unwrap();
            (shown["name"] == "portgate_egress").then(|| shown["bytes_xlated"].as_u64().unwrap())
        };
        ids.filter_map(size).max().unwrap()
    };
    let tracing = egress_len();
    home.stop().unwrap();
    let mut run = home.command(&["run"]);
    run.env("PORTGATE_LOG", "tarce");
    home.start_with(run).unwrap();
    assert!(home.log().contains("WARN PORTGATE_LOG=tarce is ignored"), "{}", home.log());
    let (client, remote) = (lab.host("client").udp((CLIENT, 5000)), lab.host("remote").udp((REMOTE, 7000)));
    round_trip(&client.unwrap(), (REMOTE, 7000), &remote.unwrap());
    assert!(egress_len() < tracing, "the verifier has removed nothing");
    assert!(!home.log().contains(&format!("{CLIENT}:5000")), "{}", home.log());
}
