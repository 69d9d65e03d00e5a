//! A gateway with large routing tables reads only the few routes that it needs.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;

use gateway::lab::{CLIENT, Gateway, Lab, Namespace, PUBLIC, REMOTE, REMOTE6, Topology, wait_for};
use nix::sys::signal::Signal;

use crate::flow::Flow;
use crate::support::*;

const TRACES: &str = "/run/lab/traces";
/// Of each family. Either takes more than a megabyte to list.
const ROUTES: u32 = 20_000;
const MOST_BYTES: usize = 200_000;
const SERVER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 7);
const SECOND: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);

/// Adds routes to single addresses of the range for benchmarks (RFC 2544), and to prefixes for documentation.
fn add_routes(host: &Namespace, numbers: std::ops::Range<u32>) {
    let lines = numbers.map(|number| {
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + number);
        format!("route add {address} via {REMOTE}\nroute add 2001:db8:f:{number:x}::/64 via {REMOTE6}\n")
    });
    host.write("/run/lab/routes", &String::from_iter(lines)).unwrap();
    run(host, "ip -batch /run/lab/routes");
}

/// `portgate`, with what it asks and receives written to a file for each of its threads.
fn traced(home: &Gateway, name: &str) -> Command {
    let mut strace = home.host().command("strace");
    strace.args(["-D", "-ff", "-y", "-s0", "-e", "trace=recvfrom", "-o", &format!("{TRACES}/{name}")]);
    strace.args([PORTGATE, name, "--config", Gateway::CONFIG]);
    strace
}

/// The most bytes that the command has read from any one socket, in datagrams too long to be about a single route.
fn longest_dump(host: &Namespace, name: &str) -> usize {
    let mut sockets = BTreeMap::<String, usize>::new();
    let files = host.run(|| Vec::from_iter(fs::read_dir(TRACES).unwrap().map(|file| file.unwrap().path())));
    for file in files.iter().filter(|file| file.file_stem().is_some_and(|stem| stem == name)) {
        for line in host.read(file.to_str().unwrap()).unwrap().lines() {
            let bytes = line.rsplit_once(" = ").and_then(|(_, result)| result.parse::<usize>().ok());
            if let Some(((socket, _), bytes)) = line.split_once(',').zip(bytes.filter(|&it| it > 1000)) {
                *sockets.entry(socket.into()).or_default() += bytes;
            }
        }
    }
    sockets.into_values().max().expect("strace saw no dump at all")
}

#[test]
fn nothing_makes_the_gateway_read_a_large_routing_table() {
    let lab = Topology::firewall6().config("home", "[nat64]").build(PORTGATE).unwrap();
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    host.run(|| fs::create_dir(TRACES)).unwrap();
    lab.host("remote").add_address("lo", &format!("{SERVER}/32")).unwrap();
    add_routes(host, 0..ROUTES);
    home.start_with(traced(home, "run")).unwrap();
    let flow = Flow::between(&lab, "client", SERVER);
    flow.assert_on(&lab, "xdp");

    // While the daemon is stopped, the burst is sure to overrun its socket, and the changes that matter come last.
    home.signal(Signal::SIGSTOP).unwrap();
    add_routes(host, ROUTES..ROUTES + 2000);
    run(host, &format!("ip route add blackhole {SERVER}"));
    run(host, "ip route delete 64:ff9b::/96");
    home.signal(Signal::SIGCONT).unwrap();
    wait_for("the flow to stop", || Ok(!flow.gets_out())).unwrap();
    wait_for("NAT64's route to return", || Ok(!run(host, "ip -6 route show 64:ff9b::/96").is_empty()))
        .unwrap();
    run(host, &format!("ip route delete blackhole {SERVER}"));
    assert_eq!(flow.recover().ip(), PUBLIC);

    host.add_bridge("spare", &[]).unwrap();
    host.add_address("lan", "192.168.7.1/24").unwrap();
    home.reconfigure("nat64.prefix = '2001:db8:64::/96'").unwrap();
    assert_eq!(run(host, "ip -6 route show 64:ff9b::/96"), "");
    assert_contains(&run(host, "ip -6 route show 2001:db8:64::/96"), &["portgate0"]);
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    assert_tcp_open(&lab, 8080, 8000);
    assert_contains(&Outcome::of(&mut traced(home, "doctor")).stdout, &["wan"]);
    home.stop().unwrap();

    for command in ["run", "doctor"] {
        let bytes = longest_dump(host, command);
        assert!(bytes < MOST_BYTES, "`portgate {command}` read a dump of {bytes} bytes");
    }
}

fn wait_for_source(lab: &Lab, expected: Ipv4Addr) {
    let what = format!("new flows to leave from {expected}");
    wait_for(&what, || Ok(Flow::between(lab, "client", SERVER).recover().ip() == expected)).unwrap();
}

#[test]
fn routes_that_name_a_source_or_a_local_prefix_are_followed_among_many() {
    let lab = Topology::firewall6().build(PORTGATE).unwrap();
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    lab.host("remote").add_address("lo", &format!("{SERVER}/32")).unwrap();
    host.add_address("wan", &format!("{SECOND}/24")).unwrap();
    add_routes(host, 0..2000);
    let route = format!("198.51.100.0/24 via {REMOTE} src {SECOND}");
    run(host, &format!("ip route add {route}"));
    home.start().unwrap();
    assert_eq!(Flow::between(&lab, "client", SERVER).round_trip().ip(), SECOND);
    home.reload().unwrap();
    assert_eq!(Flow::between(&lab, "client", SERVER).round_trip().ip(), SECOND);

    let exception = format!("{SERVER} via {REMOTE}");
    for (verb, route, source) in [
        ("add", &exception, PUBLIC),
        ("delete", &exception, SECOND),
        ("delete", &route, PUBLIC),
        ("add", &route, SECOND),
    ] {
        run(host, &format!("ip route {verb} {route}"));
        wait_for_source(&lab, source);
    }

    // The host's own public prefixes are routed to it, and leave untranslated.
    let own = Ipv4Addr::new(192, 0, 2, 9);
    run(host, "ip route add local 192.0.2.8/29 dev lo");
    let outside = lab.host("remote").udp((REMOTE, 0)).unwrap();
    let source = || Ok(deliver(&host.udp((own, 0))?, outside.local_addr()?, &outside).ip());
    wait_for("the prefix to be exempt", || source().map(|it| it == own)).unwrap();
}
