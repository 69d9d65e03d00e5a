//! More short flows than there are ports or sessions. The tables are small, so that each test is quick.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream, UdpSocket};

use gateway::lab::{CLIENT, Lab, PATIENCE, PUBLIC, REMOTE, Topology, exchange};
use serde_json::Value;

use crate::support::*;

const CONSOLE: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 9);
const HOSTS: u32 = 10;
const SERVERS: u16 = 50;
pub const SMALL: &str = "wan.ports = '5000-5255'\nnat.max_sessions = 1024";

on_both_hooks!(
    one_shot_queries_never_run_out_and_leave_room_for_everyone_else,
    short_connections_to_one_server_never_run_out,
    a_forgotten_host_is_served_again_at_once,
);

fn host(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(CLIENT.to_bits() + number % HOSTS)
}

fn site(mode: &str, config: &str) -> Lab {
    let lab = start_on(mode, Topology::home().lan_host("console", CONSOLE).config("home", config));
    (1..HOSTS)
        .for_each(|number| lab.host("client").add_address("eth0", &format!("{}/24", host(number))).unwrap());
    lab
}

/// Sends each query from a new socket of `client`, which must get its answer. Returns each source, inside and outside.
pub fn query(lab: &Lab, sources: impl Iterator<Item = Ipv4Addr> + Send) -> Vec<(IpAddr, SocketAddr)> {
    let servers =
        Vec::from_iter((0..SERVERS).map(|number| lab.host("remote").udp((REMOTE, 7000 + number)).unwrap()));
    let ask = |(source, server): (SocketAddr, &UdpSocket)| {
        let socket = UdpSocket::bind(source).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        (source.ip(), round_trip(&socket, server.local_addr().unwrap(), server))
    };
    // A port that came twice would confirm its flow.
    let sources = sources.zip(10_000..).map(SocketAddr::from);
    lab.host("client").run(|| sources.zip(servers.iter().cycle()).map(ask).collect())
}

fn one_shot_queries_never_run_out_and_leave_room_for_everyone_else(mode: &str) {
    let lab = site(mode, SMALL);
    let (home, (inside, outside)) = (lab.gateway("home"), connect_out(&lab));
    let flows = query(&lab, (0..5000).map(host));
    assert!(
        home.count("/sessions_on_shared_ports").unwrap() > 0
            && home.count("/sessions_given_way").unwrap() > 0
    );
    let servers = [8000, 8001].map(|port| lab.host("remote").udp((REMOTE, port)).unwrap());
    for socket in
        [lab.host("console").udp((CONSOLE, 3074)).unwrap(), lab.host("home").udp((PUBLIC, 0)).unwrap()]
    {
        let [first, second] = servers.each_ref().map(|it| round_trip(&socket, it.local_addr().unwrap(), it));
        assert_eq!(first, second, "the mapping depends on the endpoint");
    }
    assert_contains(&upnpc(&lab, &format!("-n {CLIENT} 6000 6000 udp")), &["is redirected to internal"]);
    // A busy host has this port, as it has nearly all.
    let wanted = flows.last().unwrap().1.port();
    home.output(&["mappings", "add", "udp", &wanted.to_string(), &format!("{CONSOLE}:9000")]).unwrap();
    round_trip(&servers[0], (PUBLIC, wanted), &lab.host("console").udp((CONSOLE, 9000)).unwrap());
    exchange(&inside, &outside, 64 << 10).unwrap();
    assert_eq!(drops(home), 0);
}

fn short_connections_to_one_server_never_run_out(mode: &str) {
    let lab = site(mode, "wan.ports = '5000-5063'\nnat.max_sessions = 256");
    let (kept, listener) = (connect_out(&lab), lab.host("remote").listen((REMOTE, 443)).unwrap());
    lab.host("client").run(|| {
        for _ in 0..1000 {
            let mut inside = TcpStream::connect_timeout(&(REMOTE, 443).into(), PATIENCE).unwrap();
            let mut outside = listener.accept().unwrap().0;
            inside.write_all(b"request").unwrap();
            inside.shutdown(std::net::Shutdown::Write).unwrap();
            assert_eq!(outside.read_to_end(&mut Vec::new()).unwrap(), 7);
            drop(outside);
            assert_eq!(inside.read(&mut [0]).unwrap(), 0);
        }
    });
    exchange(&kept.0, &kept.1, 64 << 10).unwrap();
    assert_eq!(drops(lab.gateway("home")), 0);
}

fn a_forgotten_host_is_served_again_at_once(mode: &str) {
    let lab = site(mode, "nat.sessions_per_subscriber = 8");
    for _ in 0..2 {
        let _connections = Vec::from_iter((0..8).map(|_| connect_out(&lab)));
        let listener = lab.host("remote").listen((REMOTE, 0)).unwrap();
        assert!(lab.host("client").connect_within(listener.local_addr().unwrap(), SILENCE).is_err());
        lab.gateway("home").output(&["forget", &CLIENT.to_string()]).unwrap();
    }
}

#[test]
fn with_a_port_log_each_port_has_one_subscriber() {
    let lab =
        site("auto", &format!("{SMALL}\ncarrier.log_megabytes = 1\nnat.sessions_per_subscriber = 1024"));
    let flows = BTreeSet::from_iter(query(&lab, (0..900).map(host)));
    assert!(lab.gateway("home").count("/sessions_on_shared_ports").unwrap() > 600);
    assert_eq!(BTreeSet::from_iter(flows.iter().map(|(_, external)| external)).len(), flows.len());
    for (host, external) in flows.iter().step_by(40) {
        let answer = lab.gateway("home").output(&["whois", "--json", &external.to_string()]).unwrap();
        let answer: Value = serde_json::from_str(&answer).unwrap();
        let holders = answer["holders"].as_array().unwrap_or_else(|| panic!("{answer}"));
        assert_eq!(Vec::from_iter(holders.iter().map(|holder| &holder["subscriber"])), [&host.to_string()]);
    }
}
