//! The lab's own wiring, with no gateway running.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use gateway::lab::{CLIENT, HOME_LAN, Links, Namespace, Topology};

use crate::support::PORTGATE;

#[test]
fn a_network_of_three_hosts_gets_a_switch() {
    let console = Ipv4Addr::new(192, 168, 1, 11);
    let lab = Topology::home().lan_host("console", console).build(PORTGATE).unwrap();
    let listener = lab.host("home").listen((HOME_LAN, 80)).unwrap();
    for (host, address) in [("client", CLIENT), ("console", console)] {
        lab.host(host).connect((HOME_LAN, 80)).unwrap();
        assert_eq!(listener.accept().unwrap().1.ip(), address);
    }
}

#[test]
fn a_router_forwards_ipv6() {
    let address = |network, host| Ipv6Addr::new(0x2001, 0xdb8, network, 0, 0, 0, 0, host);
    let lab = Topology::new()
        .plug("left", "a", "eth0", &["2001:db8:1::2/64"])
        .plug("left", "router", "eth0", &["2001:db8:1::1/64"])
        .plug("right", "router", "eth1", &["2001:db8:2::1/64"])
        .plug("right", "b", "eth0", &["2001:db8:2::2/64"])
        .route("a", "::/0", address(1, 1))
        .route("b", "::/0", address(2, 1))
        .router("router")
        .start(PORTGATE)
        .unwrap();
    let listener = lab.host("b").listen((address(2, 2), 80)).unwrap();
    lab.host("a").connect((address(2, 2), 80)).unwrap();
    assert_eq!(listener.accept().unwrap().1.ip(), address(1, 2));
}

#[test]
fn ethtool_sees_the_offloads_of_each_kind_of_link() {
    for (links, gro, tso) in [(Links::Xdp, "on", "off"), (Links::Plain, "off", "on")] {
        let lab = Topology::home().links(links).build(PORTGATE).unwrap();
        let features = lab.host("client").output("ethtool", &["-k", "eth0"]).unwrap();
        assert!(features.contains(&format!("generic-receive-offload: {gro}")), "{features}");
        assert!(features.contains(&format!("tx-tcp-segmentation: {tso}")), "{features}");
    }
}

#[test]
fn a_hosts_files_are_its_own() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    lab.host("home").write("/run/only-at-home", "here").unwrap();
    assert_eq!(lab.host("home").output("cat", &["/run/only-at-home"]).unwrap(), "here");
    assert!(lab.host("client").read("/run/only-at-home").is_err());
    assert!(!std::fs::exists("/run/only-at-home").unwrap());
    assert_eq!(lab.host("home").output("ls", &["/sys/class/net"]).unwrap().matches("an\n").count(), 2);
}

#[test]
fn a_host_cannot_write_to_the_machines_console() {
    let device = |path| std::fs::metadata(path).ok().map(|file| file.rdev());
    let console = Namespace::new().unwrap().run(|| device("/dev/console"));
    assert_eq!(console, device("/dev/console").and(device("/dev/null")));
}

/// The kernel finishes an IPv6 address in a work queue, which other labs can hold up.
#[test]
fn an_ipv6_address_receives_as_soon_as_it_is_added() {
    let lab = Topology::firewall6().build(PORTGATE).unwrap();
    let (client, is_over) = (lab.host("client"), AtomicBool::new(false));
    let late = thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    Topology::firewall6().build(PORTGATE).unwrap();
                }
            });
        }
        let is_late = |host: &u16| {
            let address = Ipv6Addr::new(0x2001, 0xdb8, 7, 0, 0, 0, 0, *host);
            let is_added = client.add_address("eth0", &format!("{address}/128")).is_ok();
            let (routes, name) =
                (client.read("/proc/thread-self/net/ipv6_route"), format!("{:032x} 80", address.to_bits()));
            // One route is for the prefix, and the other delivers locally.
            !is_added
                || routes.unwrap_or_default().lines().filter(|route| route.starts_with(&name)).count() != 2
        };
        let late = Vec::from_iter((1..=100).filter(is_late));
        is_over.store(true, Ordering::Relaxed);
        late
    });
    assert_eq!(late, [0_u16; 0]);
}
