//! Hosts inside that reach each other at an external or a public endpoint.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use gateway::lab::{CLIENT, HOME_WAN, Lab, PUBLIC, Topology, exchange};

use crate::support::*;

const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);

on_both_hooks!(a_neighbour_reaches_a_public_port_without_leaving_the_house);

/// Reaches `client`'s port 8000 by TCP and UDP, and returns the sources that it saw.
fn reach(lab: &Lab, at: (Ipv4Addr, u16)) -> [SocketAddr; 2] {
    let listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    let caller = lab.host("neighbour").connect(at).unwrap();
    let (called, tcp_source) = listener.accept().unwrap();
    exchange(&caller, &called, 1 << 20).unwrap();
    let (from, to) =
        (lab.host("neighbour").udp((NEIGHBOUR, 0)).unwrap(), lab.host("client").udp((CLIENT, 8000)).unwrap());
    let udp_source = round_trip(&from, at, &to);
    // Fragments, which have no ports after the first.
    let large: Vec<u8> = (0..5000).map(|_| rand::random()).collect();
    from.send_to(&large, at).unwrap();
    let mut received = vec![0; 6000];
    let (len, source) = to.recv_from(&mut received).unwrap();
    assert_eq!((&received[..len], source), (&large[..], udp_source));
    [tcp_source, udp_source]
}

fn a_neighbour_reaches_a_public_port_without_leaving_the_house(mode: &str) {
    let lab = start_on(mode, Topology::cascade().lan_host("neighbour", NEIGHBOUR));
    // With these taken on the home gateway, its port differs from the public one.
    let home = lab.host("home");
    let _taken = (home.listen((HOME_WAN, 9000)).unwrap(), home.udp((HOME_WAN, 9000)).unwrap());
    for protocol in ["TCP", "UDP"] {
        upnpc(&lab, &format!("-a {CLIENT} 8000 9000 {protocol}"));
    }
    let mappings = lab.gateway("home").mappings().unwrap();
    assert!(
        mappings.len() == 2 && mappings.iter().all(|it| it["external"] == "100.64.0.2:8000"),
        "{mappings:?}"
    );
    for at in [(PUBLIC, 9000), (HOME_WAN, 8000)] {
        // RFC 4787 REQ-9: never the neighbour's internal address.
        assert_eq!(reach(&lab, at).map(|source| source.ip()), [HOME_WAN; 2]);
    }
    assert_eq!(lab.gateway("carrier").count("/packets/tc").unwrap(), 0, "nothing went upstream");

    upnpc(&lab, "-d 9000 TCP");
    let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    assert!(lab.host("neighbour").connect_within((PUBLIC, 9000), Duration::from_millis(300)).is_err());
}

#[test]
fn two_hosts_with_public_ports_see_each_other_at_those() {
    let lab = start(Topology::cascade().lan_host("neighbour", NEIGHBOUR));
    upnpc(&lab, &format!("-a {CLIENT} 8000 9000 UDP"));
    lab.host("neighbour")
        .output("upnpc", &["-i", "-a", &NEIGHBOUR.to_string(), "8001", "9001", "UDP"])
        .unwrap();
    let (client, neighbour) = (
        lab.host("client").udp((CLIENT, 8000)).unwrap(),
        lab.host("neighbour").udp((NEIGHBOUR, 8001)).unwrap(),
    );
    assert_eq!(round_trip(&neighbour, (PUBLIC, 9000), &client), (PUBLIC, 9001).into());
}
