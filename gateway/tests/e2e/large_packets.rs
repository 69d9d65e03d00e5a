//! A large TCP packet stays whole across a change of family, on the fast path and on the slow one.

use std::net::{IpAddr, TcpStream};

use gateway::lab::{Lab, Links, Offload, REMOTE, Topology, embedded, exchange};

use crate::shares::Shares;
use crate::support::*;

const BULK: usize = 4 << 20;

#[test]
fn through_nat64() {
    for (mode, path) in [("auto", "tc-fast"), ("tc", "tc")] {
        assert_stay_whole(
            &start_on(mode, Topology::nat64().links(Links::Plain)),
            embedded(REMOTE).into(),
            path,
        );
    }
}

#[test]
fn through_a_b4_and_an_aftr() {
    for (mode, path) in [("auto", "tc-fast"), ("tc", "tc")] {
        assert_stay_whole(&start_on(mode, Topology::dslite().links(Links::Plain)), REMOTE.into(), path);
    }
}

fn assert_stay_whole(lab: &Lab, server: IpAddr, path: &str) {
    let listener = lab.host("remote").listen((REMOTE, 80)).unwrap();
    let inside = lab.host("client").connect((server, 80)).unwrap();
    let outside = listener.accept().unwrap().0;
    let received = || ["client", "remote"].map(|host| statistic(lab, host, "rx_packets"));
    exchange(&inside, &outside, BULK).unwrap();
    for gateway in lab.gateways() {
        Shares::of(gateway).assert_mostly(path);
    }
    // The data alone would be 2,900 segments.
    assert!(received().iter().all(|&count| count < 1500), "{path}: {:?} packets", received());
    assert_segments_are_right(lab, &inside, &outside);
}

/// With no offloads on the gateways' own links, the kernel cuts each large packet and finishes its checksums, and the
/// hosts verify them. TCP would mend any damage unseen, so their counters are read.
fn assert_segments_are_right(lab: &Lab, inside: &TcpStream, outside: &TcpStream) {
    let (outermost, innermost) = (lab.gateways()[0].host(), lab.host("home"));
    for links in [[(innermost, "lan"), (outermost, "wan")], [(innermost, "wan"), (outermost, "lan")]] {
        for (host, name) in links {
            host.set_offload(name, Offload::TxChecksum, false).unwrap();
        }
        exchange(inside, outside, BULK / 2).unwrap();
    }
    for host in ["client", "remote"] {
        assert_eq!(snmp(lab, host, "InCsumErrors") + snmp(lab, host, "InHdrErrors"), 0, "{host}");
    }
    for gateway in lab.gateways() {
        assert_eq!(drops(gateway), 0, "{}", gateway.status().unwrap());
    }
}

fn statistic(lab: &Lab, host: &str, name: &str) -> u64 {
    lab.host(host).read(&format!("/sys/class/net/eth0/statistics/{name}")).unwrap().trim().parse().unwrap()
}
