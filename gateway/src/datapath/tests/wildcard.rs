//! Mappings of every port and of every protocol.

use super::explicit::entry;
use super::packets::Kind::Udp;
use super::packets::*;
use super::rig::*;
use crate::net::{Filter, Protocol};
use crate::table::{Entry, Release};

fn dmz() -> Entry<'static> {
    Entry { protocol: Protocol::ALL, ..entry(Udp, lan(10, 0), external(0)) }
}

#[test]
fn a_dmz_host_gets_the_ports_that_nothing_else_has() {
    on_every_path(&config(), |rig| {
        let _service = rig.site.gateway.listen(external(22)).unwrap();
        assert!(rig.claim(&dmz()) && rig.claim(&entry(Udp, lan(11, 7000), external(7000))));
        rig.send(Udp, lan(11, 7001), remote(9, 53)).translated();
        assert_eq!(rig.send(Udp, lan(10, 500), remote(9, 53)).translated().from, external(500));

        assert_eq!(rig.accept(PEER, external(80)), lan(10, 80));
        assert_eq!(rig.receive(ACK, PEER, external(80)).is_fast(), rig.has_fast_path());
        assert_eq!(rig.receive(Udp, PEER, external(500)).translated().to, lan(10, 500));
        assert_eq!(rig.receive(Udp, PEER, external(7000)).translated().to, lan(11, 7000));
        // Another host's flow keeps its own peer on the port, and nobody else.
        assert_eq!(rig.receive(Udp, remote(9, 53), external(7001)).translated().to, lan(11, 7001));
        assert_eq!(rig.receive(Udp, PEER, external(7001)).translated().to, lan(10, 7001));
        assert_eq!(rig.receive(SYN, PEER, external(22)), Fate::Untouched);
        assert_eq!(rig.receive(Udp, PEER, external(5351)), Fate::Untouched);
        assert!(rig.claim(&entry(SYN, lan(11, 80), external(80))), "its sessions take no port");
    });
}

#[test]
fn a_mapping_of_every_port_keeps_to_its_protocol_its_filters_and_its_life() {
    on_every_path(&config(), |rig| {
        let all_udp = entry(Udp, lan(10, 0), external(0));
        assert!(rig.claim(&all_udp));
        assert_eq!(rig.receive(SYN, PEER, external(80)), Fate::Untouched);
        for _ in 0..3 {
            assert_eq!(rig.receive(Udp, PEER, external(80)).translated().to, lan(10, 80));
        }
        let filters = [Filter { prefix: format!("{}/32", remote(8, 0).ip()).parse().unwrap(), port: None }];
        rig.update(&Entry { filters: &filters, ..all_udp });
        assert_eq!(rig.receive(Udp, PEER, external(80)), dropped("filtered"));
        assert_eq!(rig.receive(Udp, remote(8, 1), external(81)).translated().to, lan(10, 81));
        rig.release(&all_udp, Release::Drain);
        assert_eq!(rig.receive(Udp, remote(8, 1), external(81)), Fate::Untouched);
    });
}
