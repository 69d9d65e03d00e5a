//! Pinholes, through the table's interface to the kernel.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::super::packets::Kind::Udp;
use super::*;
use crate::net::{Filter, Port, Protocol};
use crate::table::{Entry, Kernel, Release, Target};

fn pinhole(protocol: Protocol, host: SocketAddrV6, seconds: u64) -> Entry<'static> {
    Entry {
        protocol,
        internal: SocketAddr::V6(host).into(),
        target: Target::Pinhole,
        public: None,
        remote: None,
        deadline: Some(Instant::now() + Duration::from_secs(seconds)),
        filters: &[],
        enabled: true,
        hold_down: true,
        range: None,
        rank: crate::table::Rank::Client,
    }
}

impl Rig {
    fn open_pinhole(&mut self, entry: &Entry) {
        self.datapath.claim(entry, Instant::now()).unwrap();
    }

    fn close_pinhole(&mut self, entry: &Entry, how: Release) -> u64 {
        self.datapath.release(entry, how, Instant::now()).unwrap().as_secs()
    }
}

#[test]
fn a_pinhole_admits_its_port_until_its_deadline() {
    with_firewall(&config(), |rig| {
        let entry = pinhole(Protocol::UDP, HOST, 1000);
        rig.open_pinhole(&entry);
        assert_eq!(rig.datapath.explicit().unwrap(), [(entry.protocol, entry.internal, entry.target)]);
        assert_eq!([rig.back(Udp, PEER, HOST), rig.back(Udp, PEER, HOST)], ["tc", rig.fastest()]);
        assert_eq!([rig.back(SYN, PEER, HOST), rig.back(Udp, PEER, lan(0x11, 40_000))], ["filtered"; 2]);
        assert_eq!(rig.datapath.pinhole_packets(entry.protocol, entry.external()), Some(2));
        rig.wait(990);
        assert_passes(rig.back(Udp, PEER, HOST));
        rig.wait(15);
        assert_eq!(rig.back(Udp, PEER, HOST), "filtered");
        assert_eq!(rig.datapath.explicit().unwrap(), []);
        rig.sweep();
        assert_eq!(
            (rig.datapath.pinhole_packets(entry.protocol, entry.external()), rig.sessions()),
            (None, 0)
        );
    });
}

#[test]
fn wildcards_cover_ports_and_protocols() {
    with_firewall(&config(), |rig| {
        for (protocol, port, fates) in [
            (Protocol::TCP, 0, ["tc", "tc", "filtered", "filtered"]),
            (Protocol::ALL, 40_000, ["tc", "filtered", "tc", "filtered"]),
            (Protocol(47), 0, ["filtered", "filtered", "filtered", "tc"]),
            (Protocol::ALL, 0, ["tc"; 4]),
        ] {
            let entry = pinhole(protocol, lan(0x10, port), 100);
            rig.open_pinhole(&entry);
            let frames = [
                frame(SYN, PEER, HOST),
                frame(SYN, PEER, lan(0x10, 1)),
                frame(Udp, PEER, HOST),
                raw(47, PEER, HOST, &[0; 8]),
            ];
            assert_eq!(frames.map(|frame| rig.arrive(&frame)), fates, "{protocol} {port}");
            assert_eq!(
                [rig.back(Udp, PEER, lan(0x10, 5351)), rig.back(SYN, PEER, lan(0x11, 1))],
                ["filtered"; 2]
            );
            rig.close_pinhole(&entry, Release::Cut);
        }
    });
}

#[test]
fn filters_bind_new_flows_and_old() {
    with_firewall(&config(), |rig| {
        let (entry, peers) = (pinhole(Protocol::UDP, HOST, 100), [PEER, remote(7, 1), remote(8, 443)]);
        let filter = |prefix: &str, port| [Filter { prefix: prefix.parse().unwrap(), port }];
        for (filters, enabled, admitted) in [
            (&filter("2001:db8:f::/125", None)[..], true, [true, true, false]),
            (&filter("2001:db8::/32", Some(Port(443))), true, [true, false, true]),
            (&filter("0.0.0.0/0", None), true, [false; 3]),
            (&[], true, [true; 3]),
            (&[], false, [false; 3]),
        ] {
            rig.open_pinhole(&Entry { filters, enabled, ..entry });
            assert_eq!(peers.map(|peer| rig.back(Udp, peer, HOST) != "filtered"), admitted, "{filters:?}");
        }
    });
}

#[test]
fn a_drain_spares_connections_and_a_cut_ends_them() {
    with_firewall(&config(), |rig| {
        let entry = pinhole(Protocol::TCP, HOST, 100);
        rig.open_pinhole(&entry);
        rig.accept6(PEER, HOST);
        assert!(rig.close_pinhole(&entry, Release::Drain) > 7400);
        rig.sweep();
        [rig.back(ACK, PEER, HOST), rig.out(ACK, HOST, PEER)].into_iter().for_each(assert_passes);
        assert_eq!(rig.back(SYN, remote(7, 1), HOST), "filtered");
        assert_eq!(rig.close_pinhole(&entry, Release::Cut), 0);
        assert_eq!([rig.out(ACK, HOST, PEER), rig.back(ACK, PEER, HOST)], ["no_session"; 2]);
        rig.open_pinhole(&entry);
        rig.accept6(PEER, HOST);
        assert_eq!(rig.sessions(), 1);
    });
}

#[test]
fn peer_begins_and_keeps_one_session() {
    with_firewall(&config(), |rig| {
        let entry = Entry { remote: Some(PEER.into()), ..pinhole(Protocol::UDP, HOST, 1000) };
        let session =
            |rig: &Rig| rig.datapath.session(entry.protocol, entry.internal, PEER.into(), Instant::now());
        assert_eq!(session(rig), None);
        rig.open_pinhole(&entry);
        let (external, left) = session(rig).unwrap();
        assert!(external == entry.external() && (995..1005).contains(&left.as_secs()), "{left:?}");
        rig.wait(900);
        assert_eq!([rig.back(Udp, PEER, HOST), rig.back(Udp, remote(7, 1), HOST)], ["tc", "filtered"]);
        rig.close_pinhole(&entry, Release::Drain);
        assert_eq!((session(rig), rig.sessions()), (None, 0));
        rig.out(Udp, HOST, PEER);
        rig.open_pinhole(&entry);
        rig.close_pinhole(&entry, Release::Drain);
        assert!(session(rig).is_some_and(|(_, left)| left.as_secs() < 330));
        rig.close_pinhole(&entry, Release::Cut);
        assert_eq!(session(rig), None);
    });
}
