//! Floods of new flows from outside. The tables are small, so that each test is quick.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use etherparse::PacketBuilder;
use gateway::lab::{
    B4, CLIENT, CLIENT6, Gateway, HOME_LAN6, Lab, PUBLIC, REMOTE, REMOTE6, Topology, embedded, exchange,
    wait_for,
};

use crate::pcp_command::granted;
use crate::raw::Raw;
use crate::support::*;

const SESSIONS: u32 = 512;
const FLOODED: [u16; 2] = [8080, 8443];
/// A flood has at least this many flows, and ends after the most even if its test hangs.
const FEWEST_FLOWS: u32 = 8 * SESSIONS;
const MOST_FLOWS: u32 = 500_000;

on_both_hooks!(
    nat44_serves_through_a_flood,
    nat64_serves_through_a_flood,
    the_aftr_serves_through_a_flood,
    the_ipv6_firewall_serves_through_a_flood,
    a_server_that_answers_from_many_ports_does_not_cut_its_client_off,
);

/// The addresses of one kind of gateway.
struct Route {
    gateway: &'static str,
    /// `client`, as it knows itself and as `remote` reaches it.
    host: (IpAddr, IpAddr),
    /// `remote`, as it knows itself and as `client` reaches it.
    remote: (IpAddr, IpAddr),
    /// What `mappings add` needs beyond the host.
    options: String,
}

fn over_ipv4(gateway: &'static str, host: impl Into<IpAddr>, remote: impl Into<IpAddr>) -> Route {
    Route {
        gateway,
        host: (host.into(), PUBLIC.into()),
        remote: (REMOTE.into(), remote.into()),
        options: String::new(),
    }
}

fn nat44_serves_through_a_flood(mode: &str) {
    serve_through_a_flood(mode, Topology::home(), &over_ipv4("home", CLIENT, REMOTE));
}

fn nat64_serves_through_a_flood(mode: &str) {
    serve_through_a_flood(mode, Topology::nat64(), &over_ipv4("home", CLIENT6, embedded(REMOTE)));
}

fn the_aftr_serves_through_a_flood(mode: &str) {
    let route = Route { options: format!("--tunnel {B4}"), ..over_ipv4("carrier", CLIENT, REMOTE) };
    serve_through_a_flood(mode, Topology::dslite(), &route);
}

fn the_ipv6_firewall_serves_through_a_flood(mode: &str) {
    let (host, remote) = (CLIENT6.into(), REMOTE6.into());
    let route =
        Route { gateway: "home", host: (host, host), remote: (remote, remote), options: String::new() };
    serve_through_a_flood(mode, Topology::firewall6(), &route);
}

fn serve_through_a_flood(mode: &str, topology: Topology, route: &Route) {
    let lab = start_on(mode, topology.config(route.gateway, &format!("nat.max_sessions = {SESSIONS}")));
    let (gateway, client, remote) = (lab.gateway(route.gateway), lab.host("client"), lab.host("remote"));
    for (protocol, port) in ["tcp", "udp"].into_iter().zip(FLOODED) {
        let add = format!(
            "mappings add {protocol} {port} {} {}",
            SocketAddr::new(route.host.0, port),
            route.options
        );
        if route.host.1.is_ipv6() {
            granted(client, &format!("map {protocol} {port} --server {HOME_LAN6}"));
        } else {
            gateway.output(&Vec::from_iter(add.split_whitespace())).unwrap();
        }
    }
    let (service, _sink) =
        (client.listen((route.host.0, FLOODED[0])).unwrap(), client.udp((route.host.0, FLOODED[1])));
    let (listener, server) =
        (remote.listen((route.remote.0, 443)).unwrap(), remote.udp((route.remote.0, 443)).unwrap());
    let connect_out = || (client.connect((route.remote.1, 443)).unwrap(), listener.accept().unwrap().0);
    let visit = || (remote.connect((route.host.1, FLOODED[0])).unwrap(), service.accept().unwrap().0);
    // The last of these flows has had no answer, and so could give way.
    let (idle, unanswered) = ([connect_out(), visit()], client.udp((route.host.0, 0)).unwrap());
    let seen = deliver(&unanswered, (route.remote.1, 443), &server);
    let assert_serves = || {
        for (one, other) in [connect_out(), visit()] {
            exchange(&one, &other, 16 << 10).unwrap();
        }
    };
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| flood(&lab, route, &is_over));
        wait_for("sessions to give way", || Ok(gateway.count("/sessions_given_way")? > SESSIONS.into()))
            .unwrap();
        (0..3).for_each(|_| assert_serves());
        is_over.store(true, Ordering::Relaxed);
    });
    assert_serves();
    idle.iter().for_each(|(one, other)| exchange(one, other, 16 << 10).unwrap());
    deliver(&server, seen, &unanswered);
    let port = |protocol: &str, port| format!("{protocol} {}", SocketAddr::new(route.host.1, port));
    assert_is_reported(gateway, &port("udp", FLOODED[1]));
    if route.host.1.is_ipv4() {
        assert_is_reported(gateway, &port("tcp", FLOODED[0]));
    }
}

/// Sends datagrams from ever new ports to one mapped port and, over IPv4, SYNs from addresses that never answer to the other.
fn flood(lab: &Lab, route: &Route, is_over: &AtomicBool) {
    let raw = Raw::whole(lab.host("remote"));
    lab.host("remote").enter().unwrap();
    for number in
        (0..MOST_FLOWS).take_while(|&number| number < FEWEST_FLOWS || !is_over.load(Ordering::Relaxed))
    {
        UdpSocket::bind((route.remote.0, 0)).unwrap().send_to(b"flood", (route.host.1, FLOODED[1])).unwrap();
        if route.host.1.is_ipv4() {
            let (source, mut syn) = (Ipv4Addr::new(198, 51, 100, number as u8), Vec::new());
            let ip = PacketBuilder::ipv4(source.octets(), PUBLIC.octets(), 64);
            ip.tcp(1024 + (number >> 8) as u16, FLOODED[0], number, 1000).syn().write(&mut syn, &[]).unwrap();
            raw.send(&syn, PUBLIC);
        }
        thread::sleep(Duration::from_micros(50));
    }
}

#[track_caller]
fn assert_is_reported(gateway: &Gateway, port: &str) {
    let names_it = |text: &str| text.lines().any(|line| line.contains(port) && line.contains("new flows"));
    wait_for(&format!("the log to name {port}"), || Ok(names_it(&gateway.log()))).unwrap();
    for command in ["status", "doctor"] {
        let said = Outcome::of(&mut gateway.command(&[command])).stdout;
        assert!(names_it(&said), "{said}");
    }
}

fn a_server_that_answers_from_many_ports_does_not_cut_its_client_off(mode: &str) {
    let lab = start_on(mode, Topology::home().config("home", &format!("nat.max_sessions = {SESSIONS}")));
    let (socket, server) =
        (lab.host("client").udp((CLIENT, 0)).unwrap(), lab.host("remote").udp((REMOTE, 69)).unwrap());
    let (idle, external) = (connect_out(&lab), round_trip(&socket, (REMOTE, 69), &server));
    lab.host("remote").run(|| {
        for port in 20_000..20_000 + FEWEST_FLOWS as u16 {
            deliver(&UdpSocket::bind((REMOTE, port)).unwrap(), external, &socket);
        }
    });
    for (inside, outside) in [idle, connect_out(&lab)] {
        exchange(&inside, &outside, 16 << 10).unwrap();
    }
    assert_eq!(round_trip(&socket, (REMOTE, 69), &server), external);
    assert_eq!(drops(lab.gateway("home")), 0);
    assert_is_reported(lab.gateway("home"), &format!("udp {external}"));
}
