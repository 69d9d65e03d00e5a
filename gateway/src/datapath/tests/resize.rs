//! The tables change their size under real flows, and after a crash in any phase.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{mem, thread};

use super::packets::ACK;
use super::packets::Kind::Udp;
use super::recount::assert_counts_are_right;
use super::rig::*;
use crate::config::Config;
use crate::datapath::Datapath;
use crate::datapath::interfaces::Interfaces;
use crate::datapath::pins::Pins;
use crate::datapath::placement::Phase;
use crate::datapath::start::{Attached, Earlier};
use crate::lab::{self, CLIENT, CLIENT6, Lab, Pinned, REMOTE, REMOTE6, Topology};

const SERVERS: u16 = 8;
/// The flows that each CPU confirms, and then watches.
const LASTING: usize = 48;

fn sized(max_sessions: u32) -> Config {
    let mut config = config();
    config.nat.max_sessions = max_sessions;
    config
}

/// Connections whose ports are not kept, so that only their entries can lead a reply back.
fn connect_many(rig: &Rig) -> impl Fn(&Rig) + use<> {
    let hosts = Vec::from_iter((0..600).map(|host| lan(10 + host as u8 % 2, 100 + host)));
    let externals = Vec::from_iter(hosts.iter().map(|&host| rig.connect(host, PEER)));
    move |rig| {
        for (&host, &external) in hosts.iter().zip(&externals) {
            assert_eq!(rig.receive(ACK, PEER, external).translated().to, host);
        }
        assert_eq!(rig.sessions(), 600);
        rig.assert_counts_are_right();
    }
}

#[test]
fn sessions_outlast_a_change_of_size_and_a_refused_one() {
    let mut rig = Rig::new(&sized(2000));
    let assert_connected = connect_many(&rig);
    for max_sessions in [500_000, 600] {
        rig.reopen(&sized(max_sessions)).unwrap();
        assert_connected(&rig);
    }
    let refusal = rig.reopen(&sized(599)).unwrap_err().to_string();
    assert!(refusal.contains("nat.max_sessions"), "{refusal}");
    rig.reopen(&sized(600)).unwrap();
    assert_connected(&rig);
}

#[test]
fn a_start_finishes_the_resize_that_a_crash_cut_short() {
    let mut rig = Rig::new(&sized(2000));
    let (assert_connected, network, pins) =
        (connect_many(&rig), rig.site.network(), Pins::at(&config().pin_dir));
    for (phase, crashed, restarted) in [(Phase::Gated, 3000, 4000), (Phase::Moving, 5000, 6000)] {
        let interfaces = Interfaces::new(&config(), rig.datapath.interfaces.api, pins.links());
        let attached =
            Attached::start(&sized(crashed), &network, interfaces, Some(Earlier { connected: true }));
        rig.datapath = attached.unwrap().datapath;
        if phase == Phase::Moving {
            rig.datapath.step_resize(&sized(crashed), &network, false).unwrap();
        }
        assert_eq!(rig.datapath.phase, phase);
        // Packets go on while there is no daemon, and move some of the entries.
        (0..100)
            .for_each(|host| drop(rig.send(ACK, lan(10 + host as u8 % 2, 100 + host), PEER).translated()));
        rig.reopen(&sized(restarted)).unwrap();
        assert_connected(&rig);
        assert!(!pins.next().exists() && !pins.filled().exists());
    }
}

#[test]
fn sessions_still_give_way_oldest_first_after_a_resize() {
    let mut rig = Rig::new(&sized(64));
    for port in 2000..2032 {
        rig.send(Udp, lan(10, port), PEER).translated();
        rig.wait(1);
    }
    rig.reopen(&sized(40)).unwrap();
    (3000..3010).for_each(|port| drop(rig.send(Udp, lan(10, port), PEER).translated()));
    let is_left = |port: &u16| rig.receive(Udp, PEER, external(*port)) != Fate::Untouched;
    assert_eq!(Vec::from_iter((2000..2032).filter(is_left)), Vec::from_iter(2010..2032));
    rig.assert_counts_are_right();
}

/// The daemon may be held up between its two passes, while the old programs replace every session of the first.
#[test]
fn a_host_at_its_quota_opens_flows_while_new_queues_lack_its_tickets() {
    let limited = |sessions| {
        let mut config = sized(4096);
        config.nat.sessions_per_subscriber = NonZeroU32::new(sessions);
        config
    };
    let open = |rig: &Rig, ports: Range<u16>| {
        ports.for_each(|port| _ = rig.send(Udp, lan(10, port), PEER).translated())
    };
    let (mut rig, pins) = (Rig::new(&limited(30)), Pins::at(&config().pin_dir));
    let (network, interfaces) =
        (rig.site.network(), Interfaces::new(&config(), rig.datapath.interfaces.api, pins.links()));
    let mut attached =
        Attached::start(&limited(90), &network, interfaces, Some(Earlier { connected: true })).unwrap();
    // The rig still runs the old programs.
    open(&rig, 2000..2090);
    mem::swap(&mut rig.datapath, &mut attached.datapath);
    open(&rig, 3000..3020);
    assert_eq!(rig.sessions(), 110);
    mem::swap(&mut rig.datapath, &mut attached.datapath);
    rig.datapath = attached.settle(&limited(90), &network).0;
    open(&rig, 4000..4200);
    assert_eq!(rig.sessions(), 110);
    rig.assert_counts_are_right();
}

/// The queues are new, but as long as the old ones, so a subscriber's cursor could pass for a place in them.
#[test]
fn a_host_at_its_quota_opens_flows_after_the_firewall_is_turned_on() {
    let mut config = sized(4096);
    config.nat.sessions_per_subscriber = NonZeroU32::new(30);
    let mut rig = Rig::new(&config);
    (2000..2200).for_each(|port| _ = rig.send(Udp, lan(10, port), PEER).translated());
    config.firewall6.enabled = true;
    rig.reopen(&config).unwrap();
    (3000..3200).for_each(|port| _ = rig.send(Udp, lan(10, port), PEER).translated());
    assert_eq!(rig.sessions(), 30);
}

#[test]
fn two_cpus_open_flows_through_resizes_of_a_pool_and_no_count_drifts() {
    let keys = "wan.addresses = ['192.0.2.8/31']\ncarrier.port_block = 16\n[nat64]";
    let sources =
        (0..4).flat_map(|host| [(ipv4(host), REMOTE.into()), (ipv6(host), lab::embedded(REMOTE).into())]);
    open_flows_through_resizes(keys, &Vec::from_iter(sources));
}

#[test]
fn two_cpus_open_flows_through_resizes_of_the_firewall_and_no_count_drifts() {
    let sources = (0..4).flat_map(|host| [(ipv4(host), REMOTE.into()), (ipv6(host), REMOTE6.into())]);
    open_flows_through_resizes("wan.ports = '2000-2255'\nfirewall6.enabled = true", &Vec::from_iter(sources));
}

fn ipv4(host: u8) -> IpAddr {
    Ipv4Addr::from_bits(CLIENT.to_bits() + 1 + u32::from(host)).into()
}

fn ipv6(host: u8) -> IpAddr {
    Ipv6Addr::from_bits(CLIENT6.to_bits() + 1 + u128::from(host)).into()
}

/// `routes` are the hosts' addresses, each with the address by which it reaches the servers.
fn open_flows_through_resizes(keys: &str, routes: &[(IpAddr, IpAddr)]) {
    let config = |max_sessions: u32| {
        let sizes = format!("nat.max_sessions = {max_sessions}\nnat.sessions_per_subscriber = 200");
        let text = format!("lan.interfaces = ['lan']\nwan.interface = 'wan'\n{sizes}\n{keys}");
        Config::parse("test", text.as_bytes()).unwrap()
    };
    let lab = Topology::firewall6().build(std::env::current_exe().unwrap()).unwrap();
    for (address, _) in routes {
        lab.host("client")
            .add_address("eth0", &format!("{address}/{}", if address.is_ipv4() { 24 } else { 64 }))
            .unwrap();
    }
    lab.host("remote").add_route("192.0.2.0/24", lab::PUBLIC).unwrap();
    let home = lab.host("home");
    ["net/ipv4/ip_forward", "net/ipv6/conf/all/forwarding"]
        .iter()
        .for_each(|key| home.sysctl(key, "1").unwrap());
    home.hide_kernel_btf().unwrap();
    home.enter().unwrap();
    let mut datapath = Datapath::open(&config(4096), &read_network()).unwrap();
    let (cores, progress) = (lab::cores().unwrap(), Progress::default());
    assert!(cores.len() >= 2, "this test needs two CPUs");
    thread::scope(|scope| {
        let (lab, progress) = (&lab, &progress);
        let openers = [0, 1].map(|cpu| {
            let core = cores[usize::from(cpu)];
            scope.spawn(move || open_flows(lab, routes, (cpu, core), progress))
        });
        let resized = [(4096, 60_000), (60_000, 1500)].into_iter().try_for_each(|(old, new)| {
            datapath.reconfigure(&config(old), &config(new), &read_network())?;
            sweep(&mut datapath);
            anyhow::Ok(())
        });
        progress.is_over.store(true, Ordering::Relaxed);
        resized.unwrap();
        let opened = openers.map(|opener| opener.join().unwrap_or(0));
        assert!(opened.iter().all(|&count| count > LASTING), "{opened:?}: {:?}", datapath.report());
    });
    let report = datapath.report().unwrap();
    assert!(report.sessions_given_way > 0 && report.sessions_on_shared_ports > 0, "{report:?}");
    assert_eq!((datapath.phase, report.drops), (Phase::Settled, [].into()));
    assert!(assert_counts_are_right(&datapath) > routes.len());
    // Blocks and stand-ins outlast their mappings for a while, and subscribers' stand-ins those of their hosts.
    for _ in 0..3 {
        move_clock_on(&mut datapath, 1000);
        sweep(&mut datapath);
    }
    assert_eq!(assert_counts_are_right(&datapath), 0, "some counts never drain");
}

/// Keeps the two CPUs in step. If one were held up for long, the other's flows would rightly displace its newest.
#[derive(Default)]
struct Progress {
    flows: [AtomicUsize; 2],
    is_over: AtomicBool,
}

impl Progress {
    fn goes_on(&self, cpu: u16, flows: usize) -> bool {
        let (own, other) = (&self.flows[usize::from(cpu)], &self.flows[usize::from(1 - cpu)]);
        let is_done = || self.is_over.load(Ordering::Relaxed) && flows >= 2000;
        let deadline = Instant::now() + lab::PATIENCE;
        own.store(if is_done() { usize::MAX } else { flows }, Ordering::Relaxed);
        // The pause also leaves the verifier some of the processor.
        thread::sleep(Duration::from_micros(100));
        while flows.saturating_sub(16) > other.load(Ordering::Relaxed) {
            assert!(Instant::now() < deadline, "the other CPU has stopped");
            thread::sleep(Duration::from_micros(100));
        }
        own.load(Ordering::Relaxed) != usize::MAX
    }
}

/// Opens flows until the resizes are over, and returns how many. No packet may be lost, and no lasting flow change its port.
fn open_flows(
    lab: &Lab,
    routes: &[(IpAddr, IpAddr)],
    (cpu, core): (u16, usize),
    progress: &Progress,
) -> usize {
    let _pinned = Pinned::to(core).unwrap();
    let listen =
        |number| lab.host("remote").udp((Ipv6Addr::UNSPECIFIED, 7000 + cpu * SERVERS + number)).unwrap();
    let servers = Vec::from_iter((0..SERVERS).map(listen));
    let exchange = |socket: &UdpSocket, number: usize| -> SocketAddr {
        let (server, address) =
            (&servers[number / routes.len() % servers.len()], routes[number % routes.len()].1);
        socket.send_to(b"query", (address, server.local_addr().unwrap().port())).unwrap();
        let seen = server.recv_from(&mut [0; 16]).unwrap_or_else(|_| panic!("query {number} is lost")).1;
        server.send_to(b"answer", seen).unwrap();
        socket.recv(&mut [0; 16]).expect("the answer arrives");
        seen
    };
    let (mut lasting, mut count) = (Vec::new(), 0);
    lab.host("client").enter().unwrap();
    while progress.goes_on(cpu, count) {
        let socket = UdpSocket::bind((routes[count % routes.len()].0, 0)).unwrap();
        socket.set_read_timeout(Some(lab::PATIENCE)).unwrap();
        let seen = exchange(&socket, count);
        if count < LASTING {
            lasting.push((socket, seen));
        }
        let (socket, first_seen) = &lasting[count % LASTING];
        assert_eq!(exchange(socket, count % LASTING), *first_seen);
        count += 1;
    }
    count
}
