//! TC and XDP carry the same traffic, and `auto` chooses between them without loss.

use gateway::lab::{CLIENT, Gateway, Lab, Links, Offload, REMOTE, Topology, exchange};

use crate::support::*;

const BULK: usize = 16 << 20;

#[test]
fn bulk_tcp_passes_intact_on_tc() {
    for links in [Links::Xdp, Links::Plain] {
        let lab = start_on("tc", Topology::cascade().links(links));
        send_bulk(&lab);
        for gateway in lab.gateways() {
            assert_hooks(gateway, "tc");
            assert!(gateway.count("/packets/tc").unwrap() > 0);
            assert_eq!(gateway.count("/packets/xdp").unwrap(), 0);
        }
    }
}

#[test]
fn bulk_tcp_passes_intact_on_xdp() {
    assert_bulk_goes_by_xdp(&start_on("xdp", Topology::cascade()));
}

#[test]
fn auto_uses_xdp_where_the_links_take_redirects() {
    assert_bulk_goes_by_xdp(&start(Topology::cascade()));
}

#[test]
fn auto_loses_nothing_on_plain_veth() {
    assert_nothing_is_lost(&start(Topology::cascade().links(Links::Plain)));
}

#[test]
fn auto_loses_nothing_when_only_one_side_takes_redirects() {
    for host in ["client", "remote"] {
        let lab = Topology::home().build(PORTGATE).unwrap();
        lab.host(host).set_offload("eth0", Offload::Gro, false).unwrap();
        lab.gateway("home").start().unwrap();
        assert_nothing_is_lost(&lab);
    }
}

/// A sender on the same machine leaves its checksums for the hardware, and XDP loses that flag.
#[test]
fn xdp_loses_nothing_from_senders_that_leave_checksums_unfinished() {
    let lab = start_on("xdp", Topology::home());
    for host in ["client", "remote"] {
        lab.host(host).set_offload("eth0", Offload::TxChecksum, true).unwrap();
    }
    assert_nothing_is_lost(&lab);
}

fn send_bulk(lab: &Lab) {
    let (inside, outside) = connect_out(lab);
    exchange(&inside, &outside, BULK).unwrap();
    assert_no_bad_checksum(lab);
}

fn assert_bulk_goes_by_xdp(lab: &Lab) {
    send_bulk(lab);
    for gateway in lab.gateways() {
        assert_hooks(gateway, "xdp");
        // Each direction takes BULK / 1460 packets, so this bound needs both of them.
        let xdp = gateway.count("/packets/xdp").unwrap();
        assert!(xdp > (BULK / 1460 * 9 / 5) as u64, "{}: {}", gateway.name(), gateway.status().unwrap());
    }
}

/// UDP does not retransmit, so one lost datagram fails.
fn assert_nothing_is_lost(lab: &Lab) {
    let inside = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    for _ in 0..500 {
        round_trip(&inside, (REMOTE, 7000), &outside);
    }
    send_bulk(lab);
}

/// TCP would repair such damage unseen.
fn assert_no_bad_checksum(lab: &Lab) {
    for host in ["client", "remote"] {
        let table = lab.host(host).read("/proc/thread-self/net/snmp").unwrap();
        let rows: Vec<&str> = table.lines().collect();
        for pair in rows.chunks(2) {
            for (name, value) in pair[0].split(' ').zip(pair[1].split(' ')) {
                assert!(!["InCsumErrors", "InHdrErrors"].contains(&name) || value == "0", "{host}: {pair:?}");
            }
        }
    }
}

fn assert_hooks(gateway: &Gateway, hook: &str) {
    let status = gateway.status().unwrap();
    let interfaces = status["interfaces"].as_array().unwrap();
    assert_eq!(interfaces.len(), 2, "{status}");
    assert!(interfaces.iter().all(|interface| interface["hook"] == hook), "{status}");
}
