//! The PCP server as clients on real links see it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use gateway::lab::{CLIENT, HOME_LAN, Lab, PUBLIC, REMOTE, Topology, wait_for};

use crate::support::*;

const SERVER_PORT: u16 = 5351;
const ANNOUNCE: u8 = 0;
const MAP: u8 = 1;

/// MAP's payload for internal UDP port 9000 and external port 9090.
fn udp_map(external: Ipv4Addr) -> Vec<u8> {
    let ports = [9000, 9090].map(u16::to_be_bytes);
    [&[1; 12][..], &[17, 0, 0, 0], ports.as_flattened(), &external.to_ipv6_mapped().octets()].concat()
}

fn send(socket: &UdpSocket, server: impl Into<IpAddr>, opcode: u8, payload: &[u8]) {
    let client = match socket.local_addr().unwrap().ip() {
        IpAddr::V4(v4) => v4.to_ipv6_mapped(),
        IpAddr::V6(v6) => v6,
    };
    let request = [&[2, opcode, 0, 0][..], &600_u32.to_be_bytes(), &client.octets(), payload].concat();
    socket.send_to(&request, (server.into(), SERVER_PORT)).unwrap();
}

fn receive(socket: &UdpSocket, server: impl Into<IpAddr>) -> Vec<u8> {
    let mut buffer = [0; 1200];
    let (length, source) = socket.recv_from(&mut buffer).expect("the server is silent");
    assert_eq!((source.ip(), source.port()), (server.into(), SERVER_PORT));
    buffer[..length].to_vec()
}

/// The payload of the next datagram, which must be a success response.
fn success(socket: &UdpSocket, server: impl Into<IpAddr>, opcode: u8) -> Vec<u8> {
    let mut response = receive(socket, server);
    assert_eq!(response[..4], [2, 128 + opcode, 0, 0]);
    response.split_off(24)
}

fn assert_udp_open(lab: &Lab, public: (Ipv4Addr, u16)) {
    let inside = lab.host("client").udp((CLIENT, 9000)).unwrap();
    round_trip(&lab.host("remote").udp((REMOTE, 0)).unwrap(), public, &inside);
}

#[test]
fn libtorrent_maps_its_ports_by_pcp() {
    assert_libtorrent_maps("", "pcp");
}

#[test]
fn libtorrent_falls_back_to_natpmp_when_pcp_is_off() {
    assert_libtorrent_maps("pcp.enabled = false", "natpmp");
}

#[test]
fn the_wan_side_gets_silence() {
    let lab = start(Topology::home());
    let (home, remote) = (lab.gateway("home"), lab.host("remote"));
    remote.add_route("192.168.1.0/24", PUBLIC).unwrap();
    let outside = remote.udp((REMOTE, 0)).unwrap();
    for server in [PUBLIC, HOME_LAN] {
        send(&outside, server, MAP, &udp_map(PUBLIC));
        outside.send_to(&[0, 0], (server, SERVER_PORT)).unwrap();
    }
    // Those to the LAN address may be dropped before the server sees them.
    let heard =
        |service| home.count(&format!("/refusals/{service}/not_from_lan")).is_ok_and(|count| count > 0);
    wait_for("the requests to be counted", || Ok(heard("pcp") && heard("natpmp"))).unwrap();
    assert_not_delivered(&outside, (PUBLIC, SERVER_PORT), &outside);
    assert_eq!(home.count("/mappings").unwrap(), 0);
}

#[test]
fn clients_hear_of_a_first_start_and_of_a_new_wan_address() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    let announcements = client.udp((Ipv4Addr::new(224, 0, 0, 1), 5350)).unwrap();
    // Waits for NAT-PMP's announcement of the address, and then for a PCP one.
    let hear = |address: Ipv4Addr| {
        let mut heard = std::iter::repeat_with(|| receive(&announcements, HOME_LAN));
        heard.find(|it| it.starts_with(&[0, 128, 0, 0]) && it[8..] == address.octets());
        assert_eq!(heard.find(|it| it[0] == 2).unwrap()[..8], [2, 128 + ANNOUNCE, 0, 0, 0, 0, 0, 0]);
    };
    home.start().unwrap();
    hear(PUBLIC);

    let socket = client.udp((CLIENT, 0)).unwrap();
    send(&socket, HOME_LAN, MAP, &udp_map(PUBLIC));
    assert_eq!(success(&socket, HOME_LAN, MAP), udp_map(PUBLIC));
    let renumbered = Ipv4Addr::new(203, 0, 113, 2);
    home.host().delete_address("wan", &format!("{PUBLIC}/24")).unwrap();
    home.host().add_address("wan", &format!("{renumbered}/24")).unwrap();
    for _ in 0..3 {
        assert_eq!(success(&socket, HOME_LAN, MAP), udp_map(renumbered));
    }
    hear(renumbered);
    assert_udp_open(&lab, (renumbered, 9090));
}

#[test]
fn a_trusted_client_maps_an_ipv4_host_over_ipv6() {
    let [server, manager] = [1, 0x10].map(|host| Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, host));
    let lab = start(Topology::home().config("home", "pcp.third_party = ['2001:db8:1::/64']"));
    lab.host("home").add_address("lan", &format!("{server}/64")).unwrap();
    lab.host("client").add_address("eth0", &format!("{manager}/64")).unwrap();
    // The daemon hears of the new address a moment later. A restart reads it for certain.
    lab.gateway("home").restart().unwrap();
    let socket = lab.host("client").udp((manager, 0)).unwrap();
    send(&socket, server, ANNOUNCE, &[]);
    assert_eq!(success(&socket, server, ANNOUNCE), [0; 0]);
    let for_third_party = [&udp_map(PUBLIC)[..], &[1, 0, 0, 16], &CLIENT.to_ipv6_mapped().octets()].concat();
    send(&socket, server, MAP, &for_third_party);
    assert_eq!(success(&socket, server, MAP), for_third_party);
    assert_udp_open(&lab, (PUBLIC, 9090));
}
