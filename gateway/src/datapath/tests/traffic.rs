//! Each session counts its packets, whichever hook carries them.

use gateway_common::control::Operation;

use super::packets::ACK;
use super::rig::*;

/// Packets and bytes: outbound, then inbound.
fn counts(rig: &Rig) -> [(u64, u64); 2] {
    rig.datapath.ask(Operation::SETTLE).unwrap();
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
    on_both_paths(&config(), |rig| {
        let external = rig.connect(HOST, PEER);
        let len = ACK.between(HOST, PEER).frame().len() as u64 - 14;
        let [sent, received] = counts(rig);
        // More than a tally holds, with a lapse of the review in between.
        for _ in 0..2 {
            (0..1100).for_each(|_| drop(rig.send(ACK, HOST, PEER).translated()));
            (0..5).for_each(|_| drop(rig.receive(ACK, PEER, external).translated()));
            rig.wait(60);
        }
        assert_eq!((sent.0, received.0), (2, 1));
        assert_eq!(counts(rig), [(2202, sent.1 + 2200 * len), (11, received.1 + 10 * len)]);
    });
}
