//! Real stacks on a path with a router on each side: `near`, `client`, `home`, `remote`, `far`.

use std::net::{Ipv4Addr, Ipv6Addr};

use gateway::lab::{CLIENT6, HOME_LAN6, Lab, Namespace, PUBLIC, REMOTE, Topology, embedded, exchange};

use super::wire::{FAR, NEAR};
use crate::support::*;
use crate::traffic::BULK;

const NEAR_ROUTER: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 1);
const FAR_ROUTER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);

on_both_hooks!(traceroute_shows_each_hop_in_both_directions, path_mtu_discovery_works_in_both_directions);

fn long_path(mode: &str) -> Lab {
    let topology = Topology::nat64()
        .plug("near", "near", "eth0", &[&format!("{NEAR}/64")])
        .plug("near", "client", "eth1", &[&format!("{NEAR_ROUTER}/64")])
        .plug("far", "far", "eth0", &[&format!("{FAR}/24")])
        .plug("far", "remote", "eth1", &[&format!("{FAR_ROUTER}/24")])
        .route("near", "::/0", NEAR_ROUTER)
        .route("home", "2001:db8:2::/64", CLIENT6)
        .route("far", "0.0.0.0/0", FAR_ROUTER);
    let lab = start_on(mode, topology.router("client").router("remote"));
    crate::firewall::load(&lab);
    for host in ["near", "client", "home", "remote", "far"] {
        lab.host(host).sysctl("net/ipv4/icmp_ratemask", "0").unwrap();
        lab.host(host).sysctl("net/ipv6/icmp/ratelimit", "0").unwrap();
    }
    lab
}

fn hops<A: std::str::FromStr<Err: std::fmt::Debug>>(host: &Namespace, arguments: &str) -> Vec<A> {
    let report = run(host, &format!("traceroute -n -q1 -N1 -m5 -w5,0,0 {arguments}"));
    report
        .lines()
        .skip(1)
        .map(|line| line.split_whitespace().nth(1).unwrap().parse().expect(&report))
        .collect()
}

fn traceroute_shows_each_hop_in_both_directions(mode: &str) {
    let lab = long_path(mode);
    let ends = (lab.host("near").udp((NEAR, 4000)).unwrap(), lab.host("far").udp((FAR, 7000)).unwrap());
    for _ in 0..3 {
        round_trip(&ends.0, (embedded(FAR), 7000), &ends.1);
    }
    assert_eq!(lab.gateway("home").count("/packets/xdp").unwrap() > 0, mode == "xdp");
    drop(ends);
    let from_near = |method: &str| hops::<Ipv6Addr>(lab.host("near"), &format!("{method} {}", embedded(FAR)));
    // The last one follows the flow above.
    for method in ["-p33434", "-I", "-T", "-U --sport=4000 -p7000"] {
        assert_eq!(from_near(method), [NEAR_ROUTER, HOME_LAN6, embedded(REMOTE), embedded(FAR)], "{method}");
    }
    let path = hops::<Ipv4Addr>(lab.host("far"), &format!("-U --sport=7000 -p4000 {PUBLIC}"));
    assert_eq!(path, [FAR_ROUTER, PUBLIC, PUBLIC, PUBLIC]);

    // The well-known prefix cannot stand for a private router, so the gateway's address does.
    lab.host("remote").add_address("eth0", "10.0.0.1/32").unwrap();
    run(lab.host("remote"), &format!("ip route add {PUBLIC} dev eth0 src 10.0.0.1"));
    assert_eq!(from_near("-I"), [NEAR_ROUTER, HOME_LAN6, embedded(PUBLIC), embedded(FAR)]);
}

/// Each link in turn is the narrowest, at the end that sends into it alone, so that no MSS gives it away.
fn path_mtu_discovery_works_in_both_directions(mode: &str) {
    let lab = long_path(mode);
    let listener = lab.host("far").listen((FAR, 80)).unwrap();
    let inside = lab.host("near").connect((embedded(FAR), 80)).unwrap();
    let outside = listener.accept().unwrap().0;
    for (host, route, mtu, learner, learnt) in [
        ("home", format!("{FAR} via {REMOTE}"), 1450, "near", 1470),
        ("home", format!("{NEAR} via {CLIENT6}"), 1440, "far", 1420),
        ("remote", format!("{FAR} dev eth1"), 1400, "near", 1420),
        ("client", format!("{NEAR} dev eth1"), 1300, "far", 1280),
        // Below IPv6's minimum, the IPv4 router fragments.
        ("remote", format!("{FAR} dev eth1"), 1000, "near", 1280),
    ] {
        exchange(&inside, &outside, BULK / 8).unwrap();
        run(lab.host(host), &format!("ip route replace {route} mtu lock {mtu}"));
        let destination = if learner == "near" { embedded(FAR).to_string() } else { PUBLIC.to_string() };
        gateway::lab::wait_for(&format!("{learner} to learn of {learnt} from {host}"), || {
            exchange(&inside, &outside, BULK / 8)?;
            Ok(run(lab.host(learner), &format!("ip route get {destination}"))
                .contains(&format!("mtu {learnt}")))
        })
        .unwrap();
    }
}
