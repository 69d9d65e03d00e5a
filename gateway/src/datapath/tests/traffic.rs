//! Each session counts its packets, whichever hook carries them.

use super::packets::ACK;
use super::rig::*;
use crate::datapath::sys::Scan;

/// Packets and bytes: outbound, then inbound.
fn counts(rig: &Rig) -> [(u64, u64); 2] {
    let mut counts = [(0, 0); 2];
    let flows = &rig.datapath.maps.flows;
    flows
        .for_each(|key, flow| {
            counts[usize::from(!key.is_outbound())] = (flow.traffic.packets.get(), flow.traffic.bytes.get())
        })
        .unwrap();
    counts
}

#[test]
fn every_packet_is_counted_once() {
    on_every_path(&config(), |rig| {
        let external = rig.connect(HOST, PEER);
        let len = ACK.between(HOST, PEER).frame().len() as u64 - 14;
        let [sent, received] = counts(rig);
        // The review lapses in between.
        for _ in 0..2 {
            (0..1100).for_each(|_| drop(rig.send(ACK, HOST, PEER).translated()));
            (0..5).for_each(|_| drop(rig.receive(ACK, PEER, external).translated()));
            rig.wait(60);
        }
        assert_eq!((sent.0, received.0), (2, 1));
        assert_eq!(counts(rig), [(2202, sent.1 + 2200 * len), (11, received.1 + 10 * len)]);
    });
}

#[test]
fn flows_that_crowd_the_slots_keep_their_own_translations_and_counts() {
    let mut config = config();
    // The table is full, so some flows lie away from their homes, or in the overflow.
    config.nat.max_sessions = 32;
    on_every_path(&config, |rig| {
        let hosts = (0..32).map(|host| lan(10 + host, 5000));
        let sessions = Vec::from_iter(hosts.map(|host| (host, rig.connect(host, PEER))));
        for _ in 0..5 {
            for &(host, external) in &sessions {
                assert_eq!(rig.send(ACK, host, PEER).translated().from, external);
                assert_eq!(rig.receive(ACK, PEER, external).translated().to, host);
            }
        }
        let (flows, mut packets) = (&rig.datapath.maps.flows, Vec::new());
        flows.for_each(|key, flow| packets.push((key.is_outbound(), flow.traffic.packets.get()))).unwrap();
        packets.sort_unstable();
        assert_eq!(packets, [[(false, 6); 32], [(true, 7); 32]].concat());
    });
}
