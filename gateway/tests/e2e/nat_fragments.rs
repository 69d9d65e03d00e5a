//! Packets without ports: later fragments, ESP and GRE.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::time::Duration;

use etherparse::IpNumber;
use gateway::lab::{CLIENT, Lab, PUBLIC, REMOTE, Topology};

use crate::raw::*;
use crate::support::*;

const CONSOLE: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
const INSIDE: SocketAddrV4 = SocketAddrV4::new(CLIENT, 4000);
const MAPPED: SocketAddrV4 = SocketAddrV4::new(PUBLIC, 4000);
const OUTSIDE: SocketAddrV4 = SocketAddrV4::new(REMOTE, 7000);
const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

on_both_hooks!(
    fragments_pass_in_any_order,
    two_hosts_may_use_one_identification,
    fragments_without_a_first_cost_other_traffic_nothing,
    esp_and_gre_work_for_flows_that_begin_inside,
);

fn flow(lab: &Lab) -> (UdpSocket, UdpSocket) {
    let (inside, outside) =
        (lab.host("client").udp(INSIDE).unwrap(), lab.host("remote").udp(OUTSIDE).unwrap());
    for _ in 0..3 {
        round_trip(&inside, OUTSIDE, &outside);
    }
    (inside, outside)
}

/// A payload, and its three fragments.
fn datagram(from: SocketAddrV4, to: SocketAddrV4, id: u16) -> (Vec<u8>, Vec<Vec<u8>>) {
    let payload: Vec<u8> = (0..3001).map(|_| rand::random()).collect();
    let fragments = fragments(from, to, id, &payload, 1480);
    (payload, fragments)
}

#[track_caller]
fn assert_arrives(socket: &UdpSocket, payload: &[u8], case: &str) {
    let mut received = [0; 4000];
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let len = socket.recv(&mut received).expect(case);
    assert!(received[..len] == *payload, "{case}: changed");
}

fn fragments_pass_in_any_order(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let (inside, outside) = flow(&lab);
    let mut ids = 1..;
    for batched in [false, true] {
        for (host, from, to, receiver) in
            [("client", INSIDE, OUTSIDE, &outside), ("remote", OUTSIDE, MAPPED, &inside)]
        {
            let sender = Raw::whole(lab.host(host));
            for (order, id) in ORDERS.into_iter().zip(&mut ids) {
                let (payload, fragments) = datagram(from, to, id);
                order.iter().for_each(|&index| sender.send(&fragments[index], *to.ip()));
                assert_arrives(receiver, &payload, &format!("from {host}, {order:?}, batched: {batched}"));
            }
        }
        // As on a real NIC, the gateway now gets a datagram's fragments in one poll.
        lab.host("home").write("/sys/class/net/wan/gro_flush_timeout", "20000000").unwrap();
        lab.host("home").write("/sys/class/net/wan/napi_defer_hard_irqs", "100").unwrap();
    }
    let report = lab.host("client").output("ping", &["-n", "-c1", "-s20000", "-W20", &REMOTE.to_string()]);
    assert_contains(&report.unwrap(), &["1 received"]);
    assert_eq!(drops(lab.gateway("home")), 0);
}

fn two_hosts_may_use_one_identification(mode: &str) {
    let lab = start_on(mode, Topology::home().lan_host("console", CONSOLE));
    let (_inside, outside) = flow(&lab);
    for order in ORDERS {
        let senders = [("client", INSIDE), ("console", SocketAddrV4::new(CONSOLE, INSIDE.port()))]
            .map(|(host, from)| (Raw::whole(lab.host(host)), datagram(from, OUTSIDE, 77)));
        for &index in &order[..2] {
            senders.iter().for_each(|(sender, (_, fragments))| sender.send(&fragments[index], REMOTE));
        }
        for (sender, (payload, fragments)) in &senders {
            sender.send(&fragments[order[2]], REMOTE);
            assert_arrives(&outside, payload, &format!("{order:?}"));
        }
    }
}

fn fragments_without_a_first_cost_other_traffic_nothing(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let ((inside, outside), sender) = (flow(&lab), Raw::whole(lab.host("remote")));
    // More than can wait. The round trips keep the link's queue short.
    for id in 100..700 {
        sender.send(&fragments(OUTSIDE, MAPPED, id, &[0; 8], 8)[1], PUBLIC);
        round_trip(&inside, OUTSIDE, &outside);
    }
    await_drop(lab.gateway("home"), "first_fragment_missing");
    for (order, id) in ORDERS.into_iter().zip(1..) {
        let (payload, fragments) = datagram(OUTSIDE, MAPPED, id);
        order.iter().for_each(|&index| sender.send(&fragments[index], PUBLIC));
        assert_arrives(&inside, &payload, &format!("{order:?}"));
    }
    assert_path_taken(lab.gateway("home"), mode);
}

fn esp_and_gre_work_for_flows_that_begin_inside(mode: &str) {
    let lab = start_on(mode, Topology::home().lan_host("console", CONSOLE));
    let other_remote = Ipv4Addr::new(203, 0, 113, 11);
    lab.host("remote").add_address("eth0", &format!("{other_remote}/24")).unwrap();
    for protocol in [IpNumber::ENCAPSULATING_SECURITY_PAYLOAD, IpNumber::GRE] {
        let [client, console, remote] =
            ["client", "console", "remote"].map(|it| Raw::open(lab.host(it), protocol));
        // The long one goes in fragments.
        for len in [32, 32, 32, 2000] {
            let payload: Vec<u8> = (0..len).map(|_| rand::random()).collect();
            for (from, to, receiver, source) in
                [(&client, REMOTE, &remote, PUBLIC), (&remote, PUBLIC, &client, REMOTE)]
            {
                from.send(&payload, to);
                let (header, received) = receiver.receive();
                assert_eq!((header.source, &received), (source.octets(), &payload), "{protocol:?}");
            }
        }
        // Nothing would tell the answers to two hosts apart, so the first keeps that peer.
        console.send(b"to the same peer", REMOTE);
        console.send(b"to another peer", other_remote);
        let (header, received) = remote.receive();
        assert_eq!((header.source, &received[..]), (PUBLIC.octets(), &b"to another peer"[..]));
    }
    assert_eq!(lab.gateway("home").count("/drops/session_collision").unwrap(), 2);
}
