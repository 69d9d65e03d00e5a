//! TTL and ICMP errors, on a path with a router on each side: `near`, `client`, `home`, `remote`, `far`.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, UdpSocket};

use etherparse::IpNumber;
use gateway::lab::{CLIENT, HOME_LAN, Lab, Namespace, PUBLIC, REMOTE, Topology, exchange};

use crate::raw::*;
use crate::support::*;

const NEAR: Ipv4Addr = Ipv4Addr::new(192, 168, 2, 7);
const NEAR_ROUTER: Ipv4Addr = Ipv4Addr::new(192, 168, 2, 1);
const FAR: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 7);
const FAR_ROUTER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
const UDP_IP_HEADERS: usize = 28;

on_both_hooks!(
    traceroute_shows_each_hop_in_both_directions,
    path_mtu_discovery_works_in_both_directions,
    two_hosts_inside_punch_a_hairpin_and_its_errors_return,
);

fn long_path(mode: &str) -> Lab {
    let mut topology = Topology::home().route("home", "192.168.2.0/24", CLIENT);
    for (host, address, router, via) in
        [("near", NEAR, "client", NEAR_ROUTER), ("far", FAR, "remote", FAR_ROUTER)]
    {
        topology = topology
            .plug(host, host, "eth0", &[&format!("{address}/24")])
            .plug(host, router, "eth1", &[&format!("{via}/24")])
            .route(host, "0.0.0.0/0", via)
            .router(router);
    }
    let lab = start_on(mode, topology);
    for host in ["near", "client", "home", "remote", "far"] {
        lab.host(host).sysctl("net/ipv4/icmp_ratemask", "0").unwrap();
    }
    lab
}

/// The two ends of a flow that XDP, if it is on, carries already. Each is connected, so it hears of errors.
fn flow(lab: &Lab) -> (UdpSocket, UdpSocket) {
    let (near, far) =
        (lab.host("near").udp((NEAR, 4000)).unwrap(), lab.host("far").udp((FAR, 7000)).unwrap());
    near.connect((FAR, 7000)).unwrap();
    far.connect((PUBLIC, 4000)).unwrap();
    for _ in 0..3 {
        round_trip(&near, (FAR, 7000), &far);
    }
    (near, far)
}

fn run(host: &Namespace, line: &str) -> String {
    let words: Vec<&str> = line.split(' ').collect();
    host.output(words[0], &words[1..]).unwrap()
}

fn hops(host: &Namespace, arguments: &str) -> Vec<Ipv4Addr> {
    let report = run(host, &format!("traceroute -n -q1 -N1 -m5 -w5,0,0 {arguments}"));
    report
        .lines()
        .skip(1)
        .map(|line| line.split_whitespace().nth(1).unwrap().parse().expect(&report))
        .collect()
}

fn traceroute_shows_each_hop_in_both_directions(mode: &str) {
    let lab = long_path(mode);
    let (near, far) = flow(&lab);
    for (from, to) in [(&near, "far"), (&far, "near")] {
        let seen = Raw::open(lab.host(to), IpNumber::UDP);
        from.set_ttl(10).unwrap();
        from.send(b"three routers").unwrap();
        assert_eq!(seen.receive().0.time_to_live, 7);
    }
    assert_path_taken(lab.gateway("home"), mode);
    drop((near, far));
    // The last one follows the flow above.
    for method in ["-p33434", "-I", "-T", "-U --sport=4000 -p7000"] {
        let path = hops(lab.host("near"), &format!("{method} {FAR}"));
        assert_eq!(path, [NEAR_ROUTER, HOME_LAN, REMOTE, FAR], "{method}");
    }
    // The gateway, the router behind it and the host all answer from the one address (RFC 5508 REQ-5c).
    let path = hops(lab.host("far"), &format!("-U --sport=7000 -p4000 {PUBLIC}"));
    assert_eq!(path, [FAR_ROUTER, PUBLIC, PUBLIC, PUBLIC]);
}

fn path_mtu_discovery_works_in_both_directions(mode: &str) {
    let lab = long_path(mode);
    for (router, route) in [
        ("home", format!("{FAR} via {REMOTE} mtu lock 1400")),
        ("remote", format!("{FAR} dev eth1 mtu lock 1300")),
        ("home", format!("{NEAR} via {CLIENT} mtu lock 1400")),
        ("client", format!("{NEAR} dev eth1 mtu lock 1300")),
    ] {
        run(lab.host(router), &format!("ip route add {route}"));
    }
    let (near, far) = flow(&lab);
    for (name, from, to) in [("near", &near, &far), ("far", &far, &near)] {
        // First the gateway objects, then the router beyond it.
        for (tried, learnt) in [(1500, 1400), (1400, 1300)] {
            from.send(&vec![0; tried - UDP_IP_HEADERS]).unwrap();
            assert_eq!(
                from.recv(&mut [0]).unwrap_err().raw_os_error(),
                Some(libc::EMSGSIZE),
                "{name} {tried}"
            );
            let route = run(lab.host(name), &format!("ip route get {}", from.peer_addr().unwrap().ip()));
            assert_contains(&route, &[&format!("mtu {learnt}")]);
        }
        // Without DF the routers, the gateway first, make fragments (RFC 4787 REQ-13a).
        run(lab.host(name), "ip route flush cache");
        let (source, destination) = (v4(from.local_addr()), v4(from.peer_addr()));
        Raw::whole(lab.host(name))
            .send(&fragments(source, destination, 1, &[7; 1472], 1480)[0], *destination.ip());
        assert_eq!(to.recv(&mut [0; 2000]).unwrap(), 1472);
    }
    let listener = lab.host("far").listen((FAR, 80)).unwrap();
    let stream = lab.host("near").connect((FAR, 80)).unwrap();
    exchange(&stream, &listener.accept().unwrap().0, 1 << 20).unwrap();
    assert_path_taken(lab.gateway("home"), mode);
}

fn two_hosts_inside_punch_a_hairpin_and_its_errors_return(mode: &str) {
    let lab = start_on(mode, Topology::home().lan_host("neighbour", NEIGHBOUR));
    // The kernel would also tell each of a shorter way to the other's internal address.
    for scope in ["all", "lan"] {
        lab.host("home").sysctl(&format!("net/ipv4/conf/{scope}/send_redirects"), "0").unwrap();
    }
    let server = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    let (client, neighbour) = (
        lab.host("client").udp((CLIENT, 4000)).unwrap(),
        lab.host("neighbour").udp((NEIGHBOUR, 4000)).unwrap(),
    );
    let [client_public, neighbour_public] =
        [&client, &neighbour].map(|it| deliver(it, (REMOTE, 7000), &server));
    assert_not_delivered(&client, neighbour_public, &neighbour);
    assert_eq!(round_trip(&neighbour, client_public, &client), neighbour_public);

    drop(client);
    let errors = Raw::open(lab.host("neighbour"), IpNumber::ICMP);
    neighbour.connect(client_public).unwrap();
    neighbour.send(b"anyone?").unwrap();
    assert_eq!(neighbour.recv(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert_eq!(errors.receive().0.source, PUBLIC.octets());
    run(lab.host("neighbour"), &format!("ping -n -c1 -W20 {PUBLIC}"));
}
