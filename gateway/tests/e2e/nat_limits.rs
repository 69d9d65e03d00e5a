//! Who gets a port or a session when they are scarce.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use gateway::lab::{CLIENT, Lab, PUBLIC, REMOTE, Topology, exchange};

use crate::raw::*;
use crate::support::*;

const CONSOLE: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
const SERVER: (Ipv4Addr, u16) = (REMOTE, 7000);

on_both_hooks!(
    sessions_run_out_for_one_host_first_and_old_flows_go_on,
    without_sharing_ports_run_out_for_one_host_first_and_old_flows_go_on,
    the_gateways_sockets_and_the_hosts_never_share_a_port,
);

/// `client` takes its quota, and `console` the rest. Each is then refused for its own reason.
fn fill(mode: &str, config: &str, shares: [(u16, &str); 2]) {
    let lab = start_on(mode, Topology::home().lan_host("console", CONSOLE).config("home", config));
    let server = lab.host("remote").udp(SERVER).unwrap();
    let mut flows: Vec<(UdpSocket, SocketAddr)> = Vec::new();
    for (host, (share, reason)) in [("client", CLIENT), ("console", CONSOLE)].into_iter().zip(shares) {
        let socket = |number| lab.host(host.0).udp((host.1, 4000 + number)).unwrap();
        for socket in (0..share).map(socket) {
            let public = confirm(&socket, SERVER, &server);
            assert!(flows.iter().all(|(_, other)| *other != public), "{public} is shared");
            flows.push((socket, public));
        }
        assert_not_delivered(&socket(share), SERVER, &server);
        await_drop(lab.gateway("home"), reason);
    }
    for (socket, public) in &flows {
        deliver(&server, *public, socket);
        assert_eq!(deliver(socket, SERVER, &server), *public);
    }
    assert_eq!(drops(lab.gateway("home")), 2);
    assert_path_taken(lab.gateway("home"), mode);
}

fn sessions_run_out_for_one_host_first_and_old_flows_go_on(mode: &str) {
    let config = "nat.max_sessions = 8\nnat.sessions_per_subscriber = 5";
    fill(mode, config, [(5, "session_quota"), (3, "sessions_full")]);
}

/// The default quota leaves a sixteenth.
fn without_sharing_ports_run_out_for_one_host_first_and_old_flows_go_on(mode: &str) {
    fill(
        mode,
        "wan.ports = '5000-5031'\nnat.port_sharing = 'never'",
        [(30, "port_quota"), (2, "ports_exhausted")],
    );
}

fn the_gateways_sockets_and_the_hosts_never_share_a_port(mode: &str) {
    let lab = start_on(mode, Topology::home().config("home", "wan.ports = '5000-5002'"));
    let server = lab.host("remote").udp(SERVER).unwrap();
    // A socket that has sent nothing, and is bound to no address, keeps its port.
    let idle = lab.host("home").udp((Ipv4Addr::UNSPECIFIED, 5001)).unwrap();
    let inside = lab.host("client").udp((CLIENT, 5001)).unwrap();
    let taken = round_trip(&inside, SERVER, &server);
    assert_ne!(taken.port(), 5001);
    deliver(&server, (PUBLIC, 5001), &idle);
    // One that comes after a host moves aside.
    let late = lab.host("home").udp(taken).unwrap();
    for _ in 0..3 {
        assert!(![taken.port(), 5001].contains(&round_trip(&late, SERVER, &server).port()));
        assert_eq!(round_trip(&inside, SERVER, &server), taken);
    }
    assert_listeners_keep_their_ports(&lab);
}

fn assert_listeners_keep_their_ports(lab: &Lab) {
    let _listeners = [5001, 5002].map(|port| lab.host("home").listen((PUBLIC, port)).unwrap());
    // UPnP listens on port 5000 of the LAN's address alone.
    let (inside, outside) = connect_out(lab);
    assert_eq!(outside.peer_addr().unwrap(), (PUBLIC, 5000).into());
    exchange(&inside, &outside, 64 << 10).unwrap();
}
