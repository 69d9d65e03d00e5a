//! Restarts under load: nothing that was acknowledged is lost, and no packet either.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32};
use std::sync::{Mutex, MutexGuard};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use etherparse::IpNumber;
use gateway::lab::{
    CLIENT, ControlPoint, HOME_LAN, Lab, PATIENCE, PUBLIC, PortMapping, REMOTE, Topology, exchange, wait_for,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::flow::Flow;
use crate::raw::Raw;
use crate::support::*;

const SEED: u64 = 8;
const KILLS: u16 = 100;
/// Each mapping has a port of its own from here up, the same inside and outside.
const FIRST_PORT: u16 = 10_000;
/// Mapped throughout, for the inbound flow.
const STANDING: u16 = 9000;
const FIRST_LEASE: u32 = 600;
const MOMENT: Duration = Duration::from_millis(1);

on_both_hooks!(a_restart_with_another_table_size_loses_no_packet);

/// Sets a flag when dropped, so that a panic ends the other threads too.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs `work` while an outbound flow and an inbound one, neither of which may lose a packet, keep going.
fn with_flows_running(lab: &Lab, work: impl FnOnce()) {
    upnpc(lab, &format!("-a {CLIENT} {STANDING} {STANDING} UDP"));
    let inbound = Flow {
        inside: lab.host("remote").udp((REMOTE, 7000)).unwrap(),
        outside: lab.host("client").udp((CLIENT, STANDING)).unwrap(),
        server: (PUBLIC, STANDING).into(),
    };
    let flows = [Flow::from(lab, "client"), inbound];
    let sources = flows.each_ref().map(Flow::round_trip);
    let finished = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !finished.load(Relaxed) {
                assert_eq!(flows.each_ref().map(Flow::round_trip), sources);
                sleep(MOMENT);
            }
        });
        let _finish = Finish(&finished);
        work();
    });
}

fn a_restart_with_another_table_size_loses_no_packet(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let home = lab.gateway("home");
    let (inside, outside) = connect_out(&lab);
    with_flows_running(&lab, || {
        for sessions in [4096, 300_000] {
            home.kill().unwrap();
            home.configure(&format!("nat.max_sessions = {sessions}")).unwrap();
            home.start().unwrap();
            exchange(&inside, &outside, 64 << 10).unwrap();
        }
    });
    assert_eq!(home.log().matches("resized the kernel's tables").count(), 2);
}

/// What a client has been told of a port. One whose add or delete went unanswered has no entry.
#[derive(Clone, Copy, PartialEq)]
enum Promise {
    Until(Instant),
    Deleted,
}

#[derive(Default)]
struct Clients {
    promises: Mutex<BTreeMap<u16, Promise>>,
    ports_used: AtomicU16,
    /// Acknowledged adds, renewals and deletes.
    acknowledged: [AtomicU32; 3],
    busy: AtomicBool,
    finished: AtomicBool,
}

impl Clients {
    fn promises(&self) -> MutexGuard<'_, BTreeMap<u16, Promise>> {
        self.promises.lock().unwrap()
    }

    fn answers(&self) -> u32 {
        self.acknowledged.iter().map(|count| count.load(Relaxed)).sum()
    }

    /// `ask` maps a port for a lease, where 0 deletes, and returns the lease granted.
    fn act(&self, seed: u64, ask: impl Fn(u16, u32) -> Option<u32>) {
        let (mut rng, mut own) = (SmallRng::seed_from_u64(seed), Vec::new());
        while !self.finished.load(Relaxed) {
            if !self.busy.load(Relaxed) {
                sleep(5 * MOMENT);
                continue;
            }
            let (kind, port, lease) = if rng.random_range(0..8) >= own.len() {
                (0, FIRST_PORT + self.ports_used.fetch_add(1, Relaxed), FIRST_LEASE)
            } else {
                // Twice as long, so that a lost renewal shows.
                let (port, lease) = own.swap_remove(rng.random_range(0..own.len()));
                if rng.random() && lease < 40_000 { (1, port, lease * 2) } else { (2, port, 0) }
            };
            if lease == 0 {
                self.promises().remove(&port);
            }
            let asked = Instant::now();
            // After silence a port is left alone, since the request may yet take effect.
            let Some(granted) = ask(port, lease) else { continue };
            let until = Promise::Until(asked + Duration::from_secs(granted.into()));
            self.promises().insert(port, if lease == 0 { Promise::Deleted } else { until });
            own.extend((lease > 0).then_some((port, lease)));
            self.acknowledged[kind].fetch_add(1, Relaxed);
        }
    }

    /// Sends a new remote peer's datagram to every open port, and to the `deleted` newest deleted ones.
    fn verify(&self, lab: &Lab, round: u16, deleted: usize) {
        let promises = self.promises().clone();
        let (closed, open): (Vec<u16>, Vec<u16>) =
            promises.keys().rev().partition(|port| promises[port] == Promise::Deleted);
        let remote = lab.host("remote").udp((REMOTE, 20_000 + round)).unwrap();
        let inside = Raw::open(lab.host("client"), IpNumber::UDP);
        let ports: Vec<_> = closed.iter().take(deleted).chain(&open).copied().collect();
        let mut arrived = BTreeSet::new();
        for batch in ports.chunks(32) {
            for &port in batch.iter().chain([&STANDING]) {
                remote.send_to(b"probe", (PUBLIC, port)).unwrap();
            }
            // The running flows keep the socket's own timeout from ever passing.
            let sent = Instant::now();
            // The standing mapping's datagram comes last, unless the sender changed its CPU.
            let mut arrivals = std::iter::repeat_with(|| inside.receive().1)
                .inspect(|_| assert!(sent.elapsed() < PATIENCE, "round {round}: the last datagram was lost"))
                .filter(|datagram| datagram[..2] == (20_000 + round).to_be_bytes())
                .map(|datagram| u16::from_be_bytes([datagram[2], datagram[3]]));
            arrived.extend(arrivals.by_ref().take_while(|&port| port != STANDING));
            let is_owed = |port: &u16| open.contains(port) && self.is_open(*port);
            let deadline = Instant::now() + SILENCE * 10;
            while let Some(port) = batch.iter().find(|port| !arrived.contains(port) && is_owed(port)) {
                assert!(Instant::now() < deadline, "round {round}: port {port} does not forward");
                sleep(10 * MOMENT);
                remote.send_to(b"probe", (PUBLIC, STANDING)).unwrap();
                arrived.extend(arrivals.by_ref().take_while(|&port| port != STANDING));
            }
        }
        assert_eq!(
            closed.iter().find(|port| arrived.contains(port)),
            None,
            "round {round}: deleted, yet open"
        );
    }

    fn is_open(&self, port: u16) -> bool {
        matches!(self.promises().get(&port), Some(Promise::Until(_)))
    }
}

/// RFC 6887 §7.1 and §11.1, by hand.
fn ask_by_pcp(socket: &UdpSocket, port: u16, lease: u32) -> Option<u32> {
    let (own, any) =
        (CLIENT.to_ipv6_mapped().octets(), std::net::Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().octets());
    let (port, mut answer) = (port.to_be_bytes(), [0; 60]);
    let request =
        [&[2, 1, 0, 0][..], &lease.to_be_bytes(), &own, &[7; 12], &[17, 0, 0, 0], &port, &port, &any];
    socket.send_to(&request.concat(), (HOME_LAN, 5351)).unwrap();
    while answer[40..42] != port {
        socket.recv(&mut answer).ok()?;
    }
    assert_eq!(answer[3], 0, "a request was refused");
    assert!(lease == 0 || answer[42..44] == port && answer[56..] == PUBLIC.octets(), "{answer:?}");
    Some(u32::from_be_bytes(answer[4..8].try_into().unwrap()))
}

fn ask_by_upnp(control_point: &ControlPoint, port: u16, lease: u32) -> Option<u32> {
    let outcome = if lease == 0 {
        let key = [("NewRemoteHost", ""), ("NewExternalPort", &port.to_string()), ("NewProtocol", "UDP")];
        control_point.call("DeletePortMapping", &key).map(drop)
    } else {
        let lease = &lease.to_string();
        control_point.add(&PortMapping { description: "test", lease, ..PortMapping::new("UDP", port, port) })
    };
    outcome.ok().map(|()| lease)
}

fn port_of(row: &Value, field: &str) -> u16 {
    row[field].as_str().unwrap().parse::<SocketAddr>().unwrap().port()
}

#[test]
fn a_hundred_kills_lose_nothing_that_was_acknowledged() {
    let lab = start(Topology::cascade().config_all("policy.mappings_per_subscriber = 20000"));
    let (clients, client) = (&Clients::default(), lab.host("client"));
    let control_point = &ControlPoint::discover(client, CLIENT).unwrap();
    with_flows_running(&lab, || {
        thread::scope(|scope| {
            for number in 1..=2 {
                let socket = client.udp((CLIENT, 0)).unwrap();
                socket.set_read_timeout(Some(SILENCE)).unwrap();
                scope.spawn(move || {
                    clients.act(SEED + number, |port, lease| ask_by_pcp(&socket, port, lease))
                });
                scope.spawn(move || {
                    clients.act(SEED + 10 + number, |port, lease| ask_by_upnp(control_point, port, lease));
                });
            }
            let (_finish, mut rng) = (Finish(&clients.finished), SmallRng::seed_from_u64(SEED));
            for round in 0..KILLS {
                let victim = lab.gateway(if rng.random_ratio(3, 4) { "home" } else { "carrier" });
                let before = clients.answers();
                clients.busy.store(true, Relaxed);
                wait_for("requests to be answered", || Ok(clients.answers() > before)).unwrap();
                sleep(Duration::from_micros(rng.random_range(0..40_000)));
                victim.kill().unwrap();
                clients.busy.store(false, Relaxed);
                victim.start().unwrap();
                clients.verify(&lab, round, 64);
            }
        });
    });
    assert!(clients.acknowledged.iter().all(|count| count.load(Relaxed) >= 50), "{:?}", clients.acknowledged);

    // No request that a kill cut short leaves the carrier a mapping that the home gateway does not know.
    let listed = |gateway: &str, field: &str| -> BTreeSet<u16> {
        lab.gateway(gateway).mappings().unwrap().iter().map(|row| port_of(row, field)).collect()
    };
    let only_the_address_mapping =
        || Ok(listed("carrier", "internal").difference(&listed("home", "external")).eq(&[5350]));
    wait_for("the two tables to agree", only_the_address_mapping).unwrap();

    // With the kernels wiped, only the stores can keep the promises.
    for gateway in lab.gateways() {
        gateway.kill().unwrap();
        gateway.output(&["detach"]).unwrap();
        gateway.start().unwrap();
    }
    clients.verify(&lab, KILLS, usize::MAX);
    for row in lab.gateway("home").mappings().unwrap() {
        if let Some(Promise::Until(end)) = clients.promises().get(&port_of(&row, "internal")) {
            let left = Duration::from_secs(row["expires_in"].as_u64().unwrap() + 2);
            assert!(Instant::now() + left >= *end, "a renewal is lost: {row}");
        }
    }
}
