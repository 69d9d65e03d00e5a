//! What the fast paths carry, and what they leave to the kernel.

use super::packets::Kind::Udp;
use super::packets::*;
use super::rig::*;
use crate::datapath::programs::Hook;

const MAPPED: std::net::SocketAddrV4 = external(HOST.port());

#[test]
fn a_direction_is_offloaded_only_after_the_firewall_has_passed_it() {
    let rig = Rig::new(&config());
    assert!(!rig.send(Udp, HOST, PEER).is_fast());
    assert!(rig.send(Udp, HOST, PEER).is_fast());
    // Translated, but dropped before it reaches the LAN.
    let reply = Udp.between(PEER, MAPPED).frame();
    rig.run_tc(Hook::WanIngress, &reply).unwrap();
    assert!(!rig.receive(Udp, PEER, MAPPED).is_fast());
    assert!(rig.receive(Udp, PEER, MAPPED).is_fast());
}

#[test]
fn tcp_is_offloaded_from_its_handshake_to_its_end() {
    let rig = Rig::new(&config());
    for (outbound, segment, xdp) in [
        (true, SYN, false),
        (false, SYN_ACK, false),
        (true, ACK, false),
        (true, ACK, true),
        (false, ACK, true),
        (true, FIN, true),
        (false, FIN, true),
        (true, ACK, true),
        (false, RST, true),
        (true, SYN, false),
        (true, ACK, false),
    ] {
        let fate = if outbound { rig.send(segment, HOST, PEER) } else { rig.receive(segment, PEER, MAPPED) };
        assert_eq!(fate.is_fast(), xdp, "{fate:?}");
        fate.translated();
    }
}

#[test]
fn a_direction_whose_syn_ack_the_firewall_has_dropped_is_not_offloaded_with_the_other() {
    let rig = Rig::new(&config());
    rig.send(SYN, HOST, PEER).translated();
    rig.run_tc(Hook::WanIngress, &SYN_ACK.between(PEER, MAPPED).frame()).unwrap();
    // Nothing that the host sends can stand in for it.
    for segment in [SYN_ACK, ACK, ACK] {
        rig.send(segment, HOST, PEER).translated();
    }
    assert!(rig.send(ACK, HOST, PEER).is_fast());
    assert_eq!(rig.run_fast(Entry::Wan, &ACK.between(PEER, MAPPED).frame()), None);
}

#[test]
fn packets_that_need_the_kernel_are_passed_up() {
    let mut rig = Rig::new(&config());
    rig.site.gateway.set_mtu("wan", 1400).unwrap();
    rig.follow();
    let packet = Udp.between(HOST, PEER);
    rig.send(Udp, HOST, PEER).translated();
    let sized = |len: usize| Packet { payload: vec![0; len - 28], ..packet.clone() }.frame();
    assert!(
        rig.run_xdp(Entry::Lan, &sized(1400)).is_some()
            && rig.run_tc_fast(Entry::Lan, &sized(1400)).is_some()
    );
    let mut for_another = packet.frame();
    for_another[5] ^= 1;

    let mut unfinished = packet.frame();
    let pseudo_header = etherparse::checksum::Sum16BitWords::new()
        .add_4bytes(HOST.ip().octets())
        .add_4bytes(PEER.ip().octets())
        .add_4bytes([0, 17, 0, 8 + packet.payload.len() as u8]);
    unfinished[ETHERNET + 26..][..2].copy_from_slice(&(!pseudo_header.ones_complement()).to_ne_bytes());
    for (case, frame) in [
        ("over the MTU", sized(1401)),
        ("last hop", Packet { ttl: 1, ..packet.clone() }.frame()),
        ("for another address", for_another),
    ] {
        assert_eq!(rig.run_fast(Entry::Lan, &frame), None, "{case}");
    }
    assert_eq!(rig.run_xdp(Entry::Lan, &unfinished), None, "the checksum is left to the device");
}

#[test]
fn xdp_leaves_a_packet_to_tc_on_a_cpu_that_the_target_has_no_queue_for() {
    let (mut rig, frame) = (Rig::new(&config()), Udp.between(HOST, PEER).frame());
    let cores = crate::lab::cores().unwrap();
    let (first, last) = (cores[0], cores[cores.len() - 1]);
    assert!(first < last, "this test needs two CPUs");
    let mut network = rig.site.network();
    network.links.iter_mut().for_each(|link| link.offloads.redirect_cpus = Some(last as u32));
    rig.datapath.follow(&network).unwrap();
    rig.send(Udp, HOST, PEER).translated();
    for core in [first, last] {
        let _pinned = crate::lab::Pinned::to(core).unwrap();
        assert_eq!(rig.run_xdp(Entry::Lan, &frame).is_some(), core == first);
        assert!(rig.run_tc_fast(Entry::Lan, &frame).is_some());
    }
}

#[test]
fn next_hops_follow_the_neighbour_table() {
    let mut rig = Rig::new(&config());
    let frame = Udp.between(HOST, PEER).frame();
    let next_hop = |rig: &Rig| rig.run_xdp(Entry::Lan, &frame).map(|frame| frame[5]);
    rig.send(Udp, HOST, PEER).translated();
    let macs = [[2, 0, 0, 0, 0, 0x77], rig.site.gateway.mac("wan").unwrap()].concat();
    assert_eq!(rig.run_xdp(Entry::Lan, &frame).unwrap()[..12], macs);

    rig.site.ip("neighbour replace 203.0.113.254 lladdr 02:00:00:00:00:01 dev wan");
    rig.datapath.invalidate_next_hops();
    assert_eq!(next_hop(&rig), Some(1));

    // With no daemon to say so, the entry ages out. TC then gets one packet, unless the neighbour is new.
    rig.site.ip("neighbour replace 203.0.113.254 lladdr 02:00:00:00:00:02 dev wan");
    rig.wait(4);
    assert_eq!(next_hop(&rig), Some(2));
    rig.wait(4);
    assert_eq!(next_hop(&rig), None);
    assert!(rig.run_tc_fast(Entry::Lan, &frame).is_some());
    assert_eq!(next_hop(&rig), Some(2));

    rig.site.ip("neighbour delete 203.0.113.254 dev wan");
    rig.datapath.invalidate_next_hops();
    assert_eq!(next_hop(&rig), None);

    rig.site.ip("route add 198.51.100.0/24 via 192.168.1.11");
    rig.follow();
    assert_eq!(next_hop(&rig), None, "a flow that no longer leaves by the WAN");
}

#[test]
fn next_hops_follow_rules_by_port_and_by_protocol() {
    let mut rig = Rig::new(&config());
    rig.site.ip("neighbour add 203.0.113.253 lladdr 02:00:00:00:00:53 dev wan");
    rig.site.ip("route add default via 203.0.113.253 table 7");
    rig.site.ip(&format!("rule add ipproto udp sport {} dport 53 table 7", HOST.port()));
    rig.follow();
    for (peer, router) in [(PEER, 0x77), (remote(7, 53), 0x53)] {
        rig.send(Udp, HOST, peer).translated();
        let frame = Udp.between(HOST, peer).frame();
        let by_each = [rig.run_xdp(Entry::Lan, &frame), rig.run_tc_fast(Entry::Lan, &frame)];
        assert_eq!(by_each.map(|frame| frame.unwrap()[5]), [router; 2]);
    }
}

#[test]
fn a_stray_reset_ends_the_offload_so_that_the_next_segment_is_seen() {
    let mut rig = Rig::new(&config());
    rig.connect(HOST, PEER);
    assert!(rig.send(ACK, HOST, PEER).is_fast());
    rig.receive(RST, PEER, MAPPED).translated();
    assert!(rig.send(ACK, HOST, PEER).is_fast());
    rig.wait(3600);
    assert_eq!(rig.receive(ACK, PEER, MAPPED).translated().to, HOST);
}
