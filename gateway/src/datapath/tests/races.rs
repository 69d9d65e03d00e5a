//! Two CPUs begin, end and displace the same few sessions at once.

use std::num::NonZeroU32;

use super::packets::Kind::Udp;
use super::packets::*;
use super::rig::*;
use crate::datapath::programs::Hook;
use crate::lab::{StartingLine, on_two_cores};

/// The second CPU must not take the first one's new session for the closed one that it replaces.
#[test]
fn two_cpus_that_begin_one_flow_give_it_one_port_and_its_answer_arrives() {
    let (rig, line) = (Rig::new(&config()), StartingLine::default());
    // Every other round reopens a closed connection, and the ports below 1024 cannot be kept.
    let host = |round: u16| lan(10, 1 + round / 2);
    let ports = on_two_cores(|cpu| {
        let play = |round| {
            let syn = SYN.between(host(round), PEER);
            let frame = syn.frame();
            line.meet();
            let external = syn.rewritten(&rig.run(Hook::WanEgress, &frame, 0).frame).from;
            let answer = SYN_ACK.between(PEER, external);
            let internal = answer.rewritten(&rig.run(Hook::WanIngress, &answer.frame(), 0).frame).to;
            line.meet();
            if cpu == 0 {
                rig.run(Hook::WanEgress, &RST.between(host(round), PEER).frame(), 0);
            }
            (external, internal == host(round))
        };
        Vec::from_iter((0..3000).map(play))
    })
    .unwrap();
    let faults = Vec::from_iter(ports[0].iter().zip(&ports[1]).filter(|(one, other)| one != other || !one.1));
    assert_eq!((faults, rig.datapath.report().unwrap().drops), (vec![], [].into()));
    rig.assert_counts_are_right();
}

#[test]
fn two_cpus_that_displace_each_others_sessions_leave_every_count_right() {
    let mut config = config();
    (config.nat.max_sessions, config.wan.ports) = (24, 3000..=3007);
    config.nat.sessions_per_subscriber = NonZeroU32::new(16);
    let mut rig = Rig::new(&config);
    on_two_cores(|cpu| {
        for step in 0..40_000_u16 {
            let number = step.wrapping_mul([7, 11][cpu]);
            let (host, peer) = (lan(10 + (number % 2) as u8, 5000 + number % 13), remote(7, 1 + number % 3));
            let kind = [SYN, Udp, ACK, RST, SYN][usize::from(step % 5)];
            rig.run(Hook::WanEgress, &kind.between(host, peer).frame(), 0);
            let answer = [SYN_ACK, RST, RST, ACK][usize::from(step % 4)];
            rig.run(Hook::WanIngress, &answer.between(peer, external(3000 + number % 8)).frame(), 0);
        }
    })
    .unwrap();
    assert!(rig.datapath.report().unwrap().sessions_given_way > 1000);
    rig.wait(10_000);
    rig.sweep();
    assert_eq!(super::recount::assert_counts_are_right(&rig.datapath), 0, "some counts never drain");
}
