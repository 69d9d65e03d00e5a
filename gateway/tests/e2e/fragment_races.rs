//! The two fragments of a datagram come on two CPUs at the same moment, as they do when the daemon has reassembled the
//! tunnel packet of one of them.

use std::net::{SocketAddrV4, UdpSocket};

use gateway::lab::{
    CLIENT, CLIENT6, Lab, Links, PUBLIC, REMOTE, REMOTE6, StartingLine, Topology, on_two_cores, wait_for,
};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};

use crate::firewall6::{fragments_to_client, raw_sender};
use crate::nat64::wire::{self, ICMP, ICMPV6, Leg, Wire};
use crate::raw::{Raw, fragments};
use crate::support::*;

/// These are fewer than may wait for their first, so a fragment that is left waiting pushes no other out.
const DATAGRAMS: u16 = 500;

/// A link with GRO has one queue, which one CPU serves at a time. A plain one receives on the CPU that sent.
fn start_without_queues(topology: Topology) -> Lab {
    start_on("tc", topology.links(Links::Plain))
}

/// Has each core send its one of every datagram's two `fragments`.
fn race(fragments: impl Fn(u16) -> Vec<Vec<u8>> + Sync, send: impl Fn(usize, &[u8]) + Sync) {
    let line = StartingLine::default();
    on_two_cores(|core| {
        for id in 1..=DATAGRAMS {
            let fragment = &fragments(id)[core];
            line.meet();
            send(core, fragment);
        }
    })
    .unwrap();
}

fn with_room_for_all(socket: UdpSocket) -> UdpSocket {
    setsockopt(&socket, RcvBufForce, &(8 << 20)).unwrap();
    socket
}

#[track_caller]
fn assert_all_arrive(socket: &UdpSocket) {
    let arrived = (0..DATAGRAMS).take_while(|_| socket.recv(&mut [0; 64]).is_ok()).count();
    assert_eq!(arrived, usize::from(DATAGRAMS));
}

#[test]
fn the_nat_loses_neither() {
    let lab = start_without_queues(Topology::home());
    let (from, to) = (SocketAddrV4::new(REMOTE, 7000), SocketAddrV4::new(PUBLIC, 4000));
    let inside = with_room_for_all(lab.host("client").udp((CLIENT, 4000)).unwrap());
    confirm(&inside, from, &lab.host("remote").udp(from).unwrap());
    let senders = [(); 2].map(|()| Raw::whole(lab.host("remote")));
    race(|id| fragments(from, to, id, &[0; 40], 32), |core, packet| senders[core].send(packet, PUBLIC));
    assert_all_arrive(&inside);
}

#[test]
fn the_ipv6_firewall_loses_neither() {
    let lab = start_without_queues(Topology::firewall6());
    let inside = with_room_for_all(lab.host("client").udp((CLIENT6, 4000)).unwrap());
    confirm(&inside, (REMOTE6, 53), &lab.host("remote").udp((REMOTE6, 53)).unwrap());
    let senders = [(); 2].map(|()| raw_sender(lab.host("remote")));
    race(
        |id| fragments_to_client(id, &[0; 40], 32),
        |core, packet| assert_eq!(senders[core].send_to(packet, (CLIENT6, 0)).unwrap(), packet.len()),
    );
    assert_all_arrive(&inside);
}

/// The checksum of ICMP depends on both fragments, so both are counted in one place.
#[test]
fn nat64_loses_neither() {
    let wire = Wire::over(start_without_queues(wire::topology())).with_sessions();
    let (home, echo) = (wire.lab.gateway("home"), Leg::Out6.message(ICMP, 40));
    let before = home.count("/packets/tc").unwrap();
    race(|id| Leg::Out6.fragments(ICMPV6, id, &echo, 32), |_, packet| wire.send(packet));
    let all = before + 2 * u64::from(DATAGRAMS);
    wait_for("every fragment", || Ok(home.count("/packets/tc")? >= all || drops(home) > 0)).unwrap();
    assert_eq!(drops(home), 0);
}
