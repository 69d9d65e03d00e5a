//! Two CPUs begin, end and displace the same few sessions at once.

use std::num::NonZeroU32;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::packets::Kind::Udp;
use super::packets::*;
use super::rig::*;
use crate::datapath::programs::Hook;
use crate::lab::{self, Pinned};

/// Runs `work` on two CPUs, each with its number.
fn on_two_cpus<T: Send>(work: impl Fn(usize) -> T + Sync) -> [T; 2] {
    let cores = lab::cores().unwrap();
    assert!(cores.len() >= 2, "this test needs two CPUs");
    thread::scope(|scope| {
        let (work, cores) = (&work, &cores);
        let run = |cpu: usize| scope.spawn(move || (Pinned::to(cores[cpu]).unwrap(), work(cpu)).1);
        [0, 1].map(run).map(|thread| thread.join().unwrap())
    })
}

/// Has both CPUs go on at the same moment, unless one is held up. A barrier alone wakes one of them much later.
fn meet(arrivals: &AtomicU32, round: u16) {
    let deadline = Instant::now() + Duration::from_micros(300);
    arrivals.fetch_add(1, Ordering::Relaxed);
    while arrivals.load(Ordering::Relaxed) < 2 * (u32::from(round) + 1) && Instant::now() < deadline {}
}

/// The second CPU must not take the first one's new session for the closed one that it replaces.
#[test]
fn two_cpus_that_begin_one_flow_give_it_one_port_and_its_answer_arrives() {
    let (rig, barrier, arrivals) = (Rig::new(&config()), Barrier::new(2), AtomicU32::new(0));
    // Every other round reopens a closed connection, and the ports below 1024 cannot be kept.
    let host = |round: u16| lan(10, 1 + round / 2);
    let ports = on_two_cpus(|cpu| {
        let play = |round| {
            let syn = SYN.between(host(round), PEER);
            let frame = syn.frame();
            barrier.wait();
            meet(&arrivals, round);
            let external = syn.rewritten(&rig.run(Hook::WanEgress, &frame, 0).frame).from;
            let answer = SYN_ACK.between(PEER, external);
            let internal = answer.rewritten(&rig.run(Hook::WanIngress, &answer.frame(), 0).frame).to;
            barrier.wait();
            if cpu == 0 {
                rig.run(Hook::WanEgress, &RST.between(host(round), PEER).frame(), 0);
            }
            (external, internal == host(round))
        };
        Vec::from_iter((0..3000).map(play))
    });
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
    on_two_cpus(|cpu| {
        for step in 0..40_000_u16 {
            let number = step.wrapping_mul([7, 11][cpu]);
            let (host, peer) = (lan(10 + (number % 2) as u8, 5000 + number % 13), remote(7, 1 + number % 3));
            let kind = [SYN, Udp, ACK, RST, SYN][usize::from(step % 5)];
            rig.run(Hook::WanEgress, &kind.between(host, peer).frame(), 0);
            let answer = [SYN_ACK, RST, RST, ACK][usize::from(step % 4)];
            rig.run(Hook::WanIngress, &answer.between(peer, external(3000 + number % 8)).frame(), 0);
        }
    });
    assert!(rig.datapath.report().unwrap().sessions_given_way > 1000);
    rig.wait(10_000);
    rig.sweep();
    assert_eq!(super::recount::assert_counts_are_right(&rig.datapath), 0, "some counts never drain");
}
