//! Sessions that PEER begins, finds and extends.

use std::net::{SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::explicit::entry;
use super::packets::Kind::Udp;
use super::packets::*;
use super::rig::*;
use crate::table::{Entry, Kernel, Release};

const PORT: SocketAddrV4 = external(8080);

fn kept(kind: Kind, external: SocketAddrV4, seconds: u64) -> Entry<'static> {
    let deadline = Some(Instant::now() + Duration::from_secs(seconds));
    Entry { remote: Some(PEER.into()), deadline, hold_down: true, ..entry(kind, HOST, external) }
}

fn found(rig: &Rig, kind: Kind) -> Option<(SocketAddr, u64)> {
    let session =
        rig.datapath.session(kind.protocol(), SocketAddr::V4(HOST).into(), PEER.into(), Instant::now());
    session.map(|(external, left)| (external, left.as_secs()))
}

#[test]
fn peer_begins_a_session_that_admits_its_remote_peer_alone() {
    on_every_path(&config(), |rig| {
        assert!(found(rig, Udp).is_none() && rig.claim(&kept(Udp, PORT, 10_000)));
        rig.wait(9_000);
        rig.sweep();
        assert_eq!(rig.receive(Udp, remote(8, 443), PORT), dropped("filtered"));
        assert_eq!(rig.receive(Udp, PEER, PORT).translated().to, HOST);
        rig.wait(1_100);
        assert_eq!(rig.receive(Udp, PEER, PORT), Fate::Untouched);
        assert!(!rig.claim(&entry(Udp, lan(11, 8080), PORT)), "the port is held down");
    });
}

#[test]
fn peer_finds_and_extends_a_connection_until_it_closes() {
    on_every_path(&config(), |rig| {
        let external = rig.send(SYN, HOST, PEER).translated().from;
        assert!(matches!(found(rig, SYN), Some((at, 200..300)) if at == external.into()));
        assert!(!rig.claim(&kept(SYN, PORT, 80_000)) && rig.claim(&kept(SYN, external, 80_000)));
        rig.receive(SYN_ACK, PEER, external).translated();
        rig.send(ACK, HOST, PEER).translated();
        rig.wait(70_000);
        rig.sweep();
        assert_eq!(rig.receive(FIN, PEER, external).translated().to, HOST);
        rig.send(FIN, HOST, PEER).translated();
        assert_eq!(found(rig, SYN), None);
    });
}

#[test]
fn an_undone_peer_request_leaves_only_what_packets_made() {
    let mut rig = Rig::new(&config());
    let request = kept(Udp, PORT, 10_000);
    assert!(rig.claim(&request));
    rig.release(&request, Release::Drain);
    assert_eq!(rig.receive(Udp, PEER, PORT), dropped("filtered"));
    assert_eq!(rig.send(Udp, HOST, PEER).translated().from, PORT);
    assert!(rig.claim(&request));
    rig.release(&request, Release::Drain);
    assert!(matches!(found(&rig, Udp), Some((_, 1..=320))));
}
