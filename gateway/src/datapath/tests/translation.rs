//! What happens to the bytes of a packet.

use super::packets::*;
use super::rig::*;

#[test]
fn each_protocol_is_translated_both_ways() {
    on_both_paths(&config(), |rig| {
        rig.connect(HOST, PEER);
        let mapped = external(HOST.port());
        for (out, back) in [(Kind::Udp, Kind::Udp), (ACK, ACK), (Kind::EchoRequest, Kind::EchoReply)] {
            for round in 0..2 {
                let (sent, received) = (rig.send(out, HOST, PEER), rig.receive(back, PEER, mapped));
                if round > 0 {
                    assert_eq!((sent.is_xdp(), received.is_xdp()), (rig.xdp, rig.xdp), "{out:?}");
                }
                let (sent, received) = (sent.translated(), received.translated());
                assert_eq!((sent.from, sent.to, received.from, received.to), (mapped, PEER, PEER, HOST));
            }
        }
        assert_eq!(rig.sessions(), 3);
    });
}
