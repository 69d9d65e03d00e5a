//! NAT44 as hosts on both sides see it.

use std::net::Ipv4Addr;

use gateway::lab::{CLIENT, PUBLIC, REMOTE, Topology, exchange, wait_for};

use crate::support::*;

const CONSOLE: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
const OTHER_REMOTE: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 11);

on_both_hooks!(
    ping_crosses_two_nats,
    a_free_port_is_kept,
    a_taken_port_is_replaced_by_one_that_serves_every_remote,
    an_address_that_was_never_contacted_is_filtered,
    a_neighbour_cannot_route_to_an_internal_address,
    an_idle_session_expires,
    the_gateways_own_traffic_works,
    the_gateway_and_a_host_can_use_the_same_port,
);

fn ping_crosses_two_nats(mode: &str) {
    let lab = start_on(mode, Topology::cascade());
    for host in ["client", "home", "carrier"] {
        let report = lab.host(host).output("ping", &["-n", "-c5", "-i0.02", "-W20", &REMOTE.to_string()]);
        assert_contains(&report.unwrap(), &["5 packets transmitted, 5 received, 0% packet loss"]);
    }
}

fn a_free_port_is_kept(mode: &str) {
    let lab = start_on(mode, Topology::cascade());
    let inside = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    assert_eq!(round_trip(&inside, (REMOTE, 7000), &outside), (PUBLIC, 4000).into());

    let (inside, outside) = connect_out(&lab);
    assert_eq!(outside.peer_addr().unwrap(), (PUBLIC, inside.local_addr().unwrap().port()).into());
}

/// Endpoint-independent mapping (RFC 4787, REQ-1), where keeping the port cannot explain it.
fn a_taken_port_is_replaced_by_one_that_serves_every_remote(mode: &str) {
    let lab = start_on(mode, Topology::home().lan_host("console", CONSOLE));
    lab.host("remote").add_address("eth0", &format!("{OTHER_REMOTE}/24")).unwrap();
    let first = lab.host("client").udp((CLIENT, 3074)).unwrap();
    let second = lab.host("console").udp((CONSOLE, 3074)).unwrap();
    let seen = [(REMOTE, 7000), (REMOTE, 7001), (OTHER_REMOTE, 7000)].map(|server| {
        let outside = lab.host("remote").udp(server).unwrap();
        (round_trip(&first, server, &outside), round_trip(&second, server, &outside))
    });
    let (kept, replaced) = seen[0];
    assert_eq!(kept, (PUBLIC, 3074).into());
    assert_eq!(replaced.ip(), PUBLIC);
    assert_ne!(replaced, kept);
    assert_eq!(seen, [(kept, replaced); 3]);
}

fn an_address_that_was_never_contacted_is_filtered(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let remote = lab.host("remote");
    remote.add_address("eth0", &format!("{OTHER_REMOTE}/24")).unwrap();
    let inside = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let contacted = remote.udp((REMOTE, 7000)).unwrap();
    assert_not_delivered(&contacted, (PUBLIC, 4000), &inside);

    let public = round_trip(&inside, (REMOTE, 7000), &contacted);
    let before = drops(lab.gateway("home"));
    assert_not_delivered(&remote.udp((OTHER_REMOTE, 7000)).unwrap(), public, &inside);
    assert!(drops(lab.gateway("home")) > before, "the drop is not counted");
    deliver(&remote.udp((REMOTE, 7001)).unwrap(), public, &inside);
}

fn a_neighbour_cannot_route_to_an_internal_address(mode: &str) {
    let lab = start_on(mode, Topology::home());
    lab.host("remote").add_route("192.168.1.0/24", PUBLIC).unwrap();
    let inside = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    let before = drops(lab.gateway("home"));
    assert_not_delivered(&outside, (CLIENT, 4000), &inside);
    wait_for("the drop to be counted", || Ok(drops(lab.gateway("home")) > before)).unwrap();
}

fn an_idle_session_expires(mode: &str) {
    let lab = start_on(mode, Topology::home().config("home", "nat.udp_timeout = 3"));
    let home = lab.gateway("home");
    let inside = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    wait_for("a session", || {
        round_trip(&inside, (REMOTE, 7000), &outside);
        Ok(home.count("/sessions")? == 1)
    })
    .unwrap();

    wait_for("the session to expire", || Ok(home.count("/sessions")? == 0)).unwrap();
    assert_not_delivered(&outside, (PUBLIC, 4000), &inside);
    round_trip(&inside, (REMOTE, 7000), &outside);
}

fn the_gateways_own_traffic_works(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let (home, remote) = (lab.host("home"), lab.host("remote"));
    let (own_server, remote_server) = ((PUBLIC, 22), (REMOTE, 443));
    for (from, to, server) in [(remote, home, own_server), (home, remote, remote_server)] {
        let listener = to.listen(server).unwrap();
        let stream = from.connect(server).unwrap();
        exchange(&stream, &listener.accept().unwrap().0, 1 << 20).unwrap();
        round_trip(&from.udp((Ipv4Addr::UNSPECIFIED, 0)).unwrap(), server, &to.udp(server).unwrap());
    }
    remote.output("ping", &["-n", "-c1", "-W20", &PUBLIC.to_string()]).unwrap();
}

fn the_gateway_and_a_host_can_use_the_same_port(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let own = lab.host("home").udp((PUBLIC, 4000)).unwrap();
    let inside = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    for _ in 0..3 {
        assert_ne!(round_trip(&inside, (REMOTE, 7000), &outside).port(), 4000);
        assert_eq!(round_trip(&own, (REMOTE, 7000), &outside).port(), 4000);
    }
}
