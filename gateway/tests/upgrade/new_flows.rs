//! Two CPUs open flows through a pool and NAT64 while a release's tables become today's.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;
use std::{fs, thread};

use gateway::lab::{
    CLIENT, CLIENT6, Lab, PATIENCE, PUBLIC, Pinned, REMOTE, Topology, cores, embedded, wait_for,
};
use serde_json::Value;

use crate::list;
use crate::support::{PORTGATE, drops, round_trip};

const CONFIG: &str = "wan.addresses = ['192.0.2.8/30']\ncarrier.port_block = 512\nnat.udp_timeout = 5\n\
                      firewall6.enabled = false\n[nat64]";
const HOSTS: u8 = 4;
/// Every so many flows, one is kept and watched.
const KEPT_EVERY: usize = 25;

#[test]
fn flows_that_begin_during_an_upgrade_keep_their_ports_and_their_counts_drain() {
    list::releases().for_each(upgrade);
}

/// Each CPU has hosts of its own, with addresses of both families.
fn sources(cpu: u8) -> Vec<IpAddr> {
    let both = |host: u8| -> [IpAddr; 2] {
        [
            Ipv4Addr::from_bits(CLIENT.to_bits() + u32::from(host)).into(),
            Ipv6Addr::from_bits(CLIENT6.to_bits() + u128::from(host)).into(),
        ]
    };
    (1..=HOSTS).flat_map(|host| both(cpu * HOSTS + host)).collect()
}

fn upgrade(release: &str) {
    let folder = tempfile::tempdir().unwrap();
    let installed = folder.path().join("portgate");
    symlink(list::program_of(release), &installed).unwrap();
    let lab = Topology::firewall6().config("home", CONFIG).start(&installed).unwrap();
    lab.host("remote").add_route("192.0.2.0/24", PUBLIC).unwrap();
    for source in [0, 1].into_iter().flat_map(sources) {
        lab.host("client")
            .add_address("eth0", &format!("{source}/{}", if source.is_ipv4() { 24 } else { 64 }))
            .unwrap();
    }
    let (home, opened, is_over) = (lab.gateway("home"), AtomicUsize::new(0), AtomicBool::new(false));
    let await_flows = || {
        let before = opened.load(Ordering::Relaxed);
        wait_for("more flows", || Ok(opened.load(Ordering::Relaxed) > before + 200))
    };
    thread::scope(|scope| {
        for cpu in 0..2 {
            let (lab, counts) = (&lab, (&opened, &is_over));
            scope.spawn(move || open_flows(lab, cpu, counts));
            // A release drops one of two packets that ask for a subscriber's first block at once.
            await_flows().unwrap();
        }
        fs::remove_file(&installed).unwrap();
        symlink(PORTGATE, &installed).unwrap();
        let upgraded = home.restart().and_then(|()| await_flows());
        is_over.store(true, Ordering::Relaxed);
        upgraded.unwrap();
    });
    assert_eq!(drops(home), 0);
    wait_for("every count to drain", || {
        let counts = ["/sessions", "/pool/blocks_used", "/pool/subscribers"].map(|name| home.count(name));
        Ok(counts.into_iter().sum::<anyhow::Result<u64>>()? == 0)
    })
    .unwrap();
}

fn open_flows(lab: &Lab, cpu: u8, (opened, is_over): (&AtomicUsize, &AtomicBool)) {
    let _pinned = Pinned::to(cores().unwrap()[usize::from(cpu)]).unwrap();
    let server = lab.host("remote").udp((REMOTE, 7000 + u16::from(cpu))).unwrap();
    let exchange = |socket: &UdpSocket| {
        let address = if socket.local_addr().unwrap().is_ipv4() {
            REMOTE.into()
        } else {
            IpAddr::from(embedded(REMOTE))
        };
        round_trip(socket, (address, 7000 + u16::from(cpu)), &server)
    };
    let mut kept: Vec<(UdpSocket, SocketAddr)> = Vec::new();
    lab.host("client").enter().unwrap();
    for (number, source) in sources(cpu).into_iter().cycle().enumerate() {
        if is_over.load(Ordering::Relaxed) {
            break;
        }
        let socket = UdpSocket::bind((source, 0)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let external = exchange(&socket);
        if number % KEPT_EVERY == 0 {
            kept.push((socket, external));
            kept.iter().for_each(|(socket, external)| assert_eq!(exchange(socket), *external));
        }
        opened.fetch_add(1, Ordering::Relaxed);
        // The pause keeps the subscribers within their blocks.
        thread::sleep(Duration::from_millis(4));
    }
    // The last two are of both families.
    for (socket, external) in kept.last_chunk::<2>().unwrap() {
        let answer = lab.gateway("home").output(&["whois", "--json", &external.to_string()]).unwrap();
        let holder = serde_json::from_str::<Value>(&answer).unwrap()["holders"][0]["subscriber"].take();
        let source = socket.local_addr().unwrap().ip();
        assert_eq!(holder, if source.is_ipv4() { source.to_string() } else { "2001:db8:1::".into() });
    }
}
