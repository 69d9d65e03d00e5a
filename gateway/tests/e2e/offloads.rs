//! Packets that are not one plain frame: segmented late, merged early, or spread over pages.
//!
//! The gateway's own interfaces finish every checksum in software here, and so the hosts verify each one.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use etherparse::PacketBuilder;
use gateway::lab::{CLIENT, Lab, Links, Offload, PUBLIC, REMOTE, Topology, exchange, wait_for};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use crate::flow::Flow;
use crate::shares::{Shares, interface};
use crate::support::*;

const BULK: usize = 8 << 20;
/// A whole datagram of this size just fits the MTU.
const SEGMENT: usize = 1472;
const SEGMENTS: usize = 40;
const BURSTS: usize = 20;

on_every_path!(senders_leave_segmentation_to_the_device, the_gateway_merges_what_it_receives);

fn senders_leave_segmentation_to_the_device(mode: &str) {
    assert_bulk_passes(&start_with_unfinished_checksums(mode), mode);
}

fn start_with_unfinished_checksums(mode: &str) -> Lab {
    let lab = Topology::home().config_all(&format!("datapath.mode = '{mode}'")).build(PORTGATE).unwrap();
    for host in ["client", "remote"] {
        for offload in [Offload::TxChecksum, Offload::Tso] {
            lab.host(host).set_offload("eth0", offload, true).unwrap();
        }
    }
    lab.gateway("home").start().unwrap();
    lab
}

/// With `rx-gro-list` the merged packets keep their own headers, which the programs never see.
fn the_gateway_merges_what_it_receives(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let home = lab.host("home");
    for feature in ["rx-udp-gro-forwarding", "rx-gro-list"] {
        for interface in ["lan", "wan"] {
            home.output("ethtool", &["-K", interface, feature, "on"]).unwrap();
            home.write(&format!("/sys/class/net/{interface}/gro_flush_timeout"), "200000").unwrap();
        }
        assert_bulk_passes(&lab, mode);
    }
}

fn assert_bulk_passes(lab: &Lab, mode: &str) {
    let forwarded = || snmp(lab, "home", "ForwDatagrams");
    let (flow, before) = (Flow::from(lab, "client"), forwarded());
    // The port changes too.
    let _taken = lab.host("home").udp((PUBLIC, flow.inside.local_addr().unwrap().port())).unwrap();
    let public = flow.round_trip();
    for _ in 0..BURSTS {
        assert_burst_arrives(&flow.inside, flow.server, &flow.outside, public);
        assert_burst_arrives(&flow.outside, public, &flow.inside, flow.server);
    }
    let (between, (inside, outside)) = (forwarded(), connect_out(lab));
    exchange(&inside, &outside, BULK).unwrap();
    if mode == "tc" {
        assert!(between - before < BURSTS * SEGMENTS, "the gateway saw no large UDP packet");
        assert!(forwarded() - between < 2 * BULK / SEGMENT, "the gateway saw no large TCP packet");
    }
    for host in ["client", "remote"] {
        assert_eq!(snmp(lab, host, "InCsumErrors") + snmp(lab, host, "InHdrErrors"), 0, "{host}");
    }
    assert_eq!(drops(lab.gateway("home")), 0);
}

fn assert_burst_arrives(from: &UdpSocket, destination: SocketAddr, to: &UdpSocket, source: SocketAddr) {
    let burst: Vec<u8> = (0..SEGMENTS * SEGMENT - 1).map(|_| rand::random()).collect();
    setsockopt(from, sockopt::UdpGsoSegment, &(SEGMENT as i32)).unwrap();
    SockRef::from(to).set_recv_buffer_size(1 << 20).unwrap();
    from.send_to(&burst, destination).unwrap();
    // One that the kernel forwards may be overtaken by those that XDP does.
    let mut missing: Vec<_> = burst.chunks(SEGMENT).collect();
    while !missing.is_empty() {
        let mut received = [0; 2 * SEGMENT];
        let (length, seen) = to.recv_from(&mut received).expect("a segment was lost");
        assert_eq!(seen, source);
        let place = missing.iter().position(|segment| **segment == received[..length]);
        missing.swap_remove(place.expect("a segment arrived changed"));
    }
}

#[test]
fn jumbo_frames_take_xdp_in_several_buffers() {
    let lab = start_with_jumbo_frames(Links::Xdp);
    let (inside, outside) = connect_out(&lab);
    Shares::during(lab.gateway("home"), || exchange(&inside, &outside, BULK).unwrap()).assert_mostly("xdp");
    assert_eq!(snmp(&lab, "remote", "InCsumErrors") + snmp(&lab, "client", "InCsumErrors"), 0);
}

/// A device has room for one XDP program.
#[test]
fn a_device_that_refuses_xdp_gets_the_fast_path_on_tc() {
    let lab = start(crate::lans::two_lans().config("home", "lan.interfaces = ['lan']"));
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    run(host, &format!("bpftool net attach xdpdrv id {} dev lan2", xdp_program(host, "wan").unwrap()));
    home.reconfigure("lan.interfaces = ['lan', 'lan2']").unwrap();
    assert_contains(interface(home, "lan2")["reason"].as_str().unwrap(), &["lan2 refuses native XDP"]);
    Flow::from(&lab, "guest").assert_carried(&lab, [1, 1]);
}

/// XDP would only take the senders' segmentation offload away.
#[test]
fn auto_takes_xdp_off_a_veth_whose_senders_leave_checksums_unfinished() {
    let lab = start_with_unfinished_checksums("auto");
    let (home, (inside, outside)) = (lab.gateway("home"), connect_out(&lab));
    wait_for("XDP to leave", || {
        exchange(&inside, &outside, 1 << 20)?;
        Ok(["lan", "wan"].iter().all(|name| interface(home, name)["path"] == "tc-fast"))
    })
    .unwrap();
    assert_contains(interface(home, "lan")["reason"].as_str().unwrap(), &["checksums unfinished"]);
    assert_contains(
        &run(lab.host("client"), "ethtool --show-features eth0"),
        &["tcp-segmentation-offload: on"],
    );
    Shares::during(home, || exchange(&inside, &outside, BULK).unwrap()).assert_mostly("tc-fast");
}

#[test]
fn doctor_warns_of_xdp_that_carries_nothing() {
    let lab = start_with_unfinished_checksums("xdp");
    let (doctor, (inside, outside)) =
        (|| lab.gateway("home").output(&["doctor"]).unwrap(), connect_out(&lab));
    assert!(!doctor().contains("carried nothing"));
    exchange(&inside, &outside, 1 << 20).unwrap();
    assert_contains(&doctor(), &["warning", "lan uses XDP, which has lately carried nothing", "tc-fast"]);
}

/// Some drivers put only the Ethernet header in the linear part of a packet.
#[test]
fn headers_in_pages_are_translated() {
    let lab = start_with_jumbo_frames(Links::Plain);
    let (inside, outside) =
        (lab.host("client").udp((CLIENT, 4000)).unwrap(), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    round_trip(&inside, (REMOTE, 7000), &outside);
    let payload: Vec<u8> = (0..6000).map(|_| rand::random()).collect();
    send_in_pages(&lab, "remote", "wan", [(REMOTE, 7000), (PUBLIC, 4000)], &payload);
    let mut received = [0; 8000];
    let (length, source) = inside.recv_from(&mut received).unwrap();
    assert_eq!((&received[..length], source), (&payload[..], (REMOTE, 7000).into()));
}

fn start_with_jumbo_frames(links: Links) -> Lab {
    let lab = Topology::home().links(links).build(PORTGATE).unwrap();
    for (host, interface) in [("client", "eth0"), ("home", "lan"), ("home", "wan"), ("remote", "eth0")] {
        lab.host(host).set_mtu(interface, 9000).unwrap();
    }
    lab.gateway("home").start().unwrap();
    lab
}

/// A frame over a page long keeps only as much in its linear part as its virtio header says.
fn send_in_pages(lab: &Lab, host: &str, port: &str, [from, to]: [(Ipv4Addr, u16); 2], payload: &[u8]) {
    const SCRIPT: &str = "
import socket, struct
SOL_PACKET, PACKET_VNET_HDR = 263, 15
raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
raw.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
raw.bind(('eth0', 0x0800))
raw.send(struct.pack('BBHHHH', 0, 0, 14, 0, 0, 0) + open('/run/frame', 'rb').read())";
    let (host, mut frame) = (lab.host(host), Vec::new());
    PacketBuilder::ethernet2(host.mac("eth0").unwrap(), lab.host("home").mac(port).unwrap())
        .ipv4(from.0.octets(), to.0.octets(), 64)
        .udp(from.1, to.1)
        .write(&mut frame, payload)
        .unwrap();
    host.run(|| std::fs::write("/run/frame", frame)).unwrap();
    host.output("/usr/bin/python3", &["-c", SCRIPT]).unwrap();
}
