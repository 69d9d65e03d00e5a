//! DS-Lite, with portgate at both ends of the tunnel.

mod traffic;

use gateway::lab::{Lab, PUBLIC, Topology};

use self::traffic::*;
use crate::support::*;

const TUNNEL_MTU: u32 = 1460;

fn start_on(mode: &str, topology: Topology) -> Lab {
    let lab = topology.config_all(&format!("datapath.mode = '{mode}'")).start(PORTGATE).unwrap();
    lab.gateway("carrier").wait_for_public_address(PUBLIC).unwrap();
    lab
}

on_both_hooks!(carries_tcp_udp_and_icmp);

fn carries_tcp_udp_and_icmp(mode: &str) {
    let lab = start_on(mode, Topology::dslite());
    assert_tcp_passes(&lab, TUNNEL_MTU, 4 << 20);
    for gateway in lab.gateways() {
        let (by_xdp, by_tc) = (gateway.count("/packets/xdp").unwrap(), gateway.count("/packets/tc").unwrap());
        assert!(
            if mode == "xdp" { by_xdp > 20 * by_tc } else { by_xdp == 0 },
            "{by_xdp} by XDP, {by_tc} by TC"
        );
    }
    assert_datagrams_pass(&lab);
    assert_icmp_passes(&lab);
    assert_eq!(lab.gateways().iter().map(drops).sum::<u64>(), 0);
}
