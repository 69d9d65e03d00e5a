//! Which packets keep an implicit mapping, and keep it open to peers.

use std::net::SocketAddrV4;

use super::packets::Kind::Udp;
use super::packets::*;
use super::rig::*;
use crate::config::{Config, Filtering};

const MAPPED: SocketAddrV4 = external(HOST.port());

fn filtering(filtering: Filtering) -> Config {
    let mut config = config();
    config.nat.filtering = filtering;
    config
}

/// RFC 7857 §7.1.
#[test]
fn resets_that_a_peer_provokes_do_not_keep_a_mapping() {
    on_every_path(&config(), |rig| {
        rig.connect(HOST, PEER);
        rig.send(RST, HOST, PEER).translated();
        rig.wait(200);
        rig.receive(ACK, PEER, MAPPED).translated();
        rig.send(RST, HOST, PEER).translated();
        rig.wait(100);
        assert_eq!(rig.receive(ACK, PEER, MAPPED), Fate::Untouched);
    });
}

/// RFC 4787 §5 asks whom the host has sent to, and not who began.
#[test]
fn answers_to_a_peer_keep_the_filter_open() {
    for (mode, newcomer) in
        [(Filtering::EndpointIndependent, remote(9, 9)), (Filtering::AddressDependent, remote(7, 9))]
    {
        on_every_path(&filtering(mode), |rig| {
            rig.send(Udp, HOST, PEER).translated();
            rig.receive(Udp, remote(7, 1), MAPPED).translated();
            for _ in 0..2 {
                rig.send(Udp, HOST, remote(7, 1)).translated();
                rig.wait(200);
            }
            assert_eq!(rig.receive(Udp, newcomer, MAPPED).translated().to, HOST);
        });
    }
}

/// The peer's side refuses the first SYN of a simultaneous open, and then sends its own.
#[test]
fn a_peer_that_refused_a_connection_may_open_one() {
    on_every_path(&filtering(Filtering::AddressAndPortDependent), |rig| {
        rig.send(SYN, HOST, PEER).translated();
        rig.receive(RST, PEER, MAPPED).translated();
        assert_eq!(rig.receive(SYN, remote(7, 1), MAPPED), dropped("filtered"));
        assert_eq!(rig.accept(PEER, MAPPED), HOST);
    });
}
