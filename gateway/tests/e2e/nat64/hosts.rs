//! IPv6 hosts beside each other and beside IPv4 ones.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use gateway::lab::{
    CLIENT, CLIENT6, Gateway, HOME_LAN6, HOME_WAN, Lab, PUBLIC, REMOTE, Topology, embedded, exchange,
    wait_for,
};

use crate::support::*;
use crate::traffic::{BULK, ETHERNET_MTU, assert_everything_passes};

const NEIGHBOUR6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0x11);

on_both_hooks!(hairpins_join_hosts_of_either_family, neither_side_can_forge_or_reach_what_is_the_translators);

/// `client` has IPv4 and IPv6, and `neighbour` IPv6 alone.
fn dual_stack(mode: &str, topology: Topology) -> Lab {
    let topology = topology.plug("lan", "neighbour", "eth0", &[&format!("{NEIGHBOUR6}/64")]);
    let config = "nat.filtering = 'endpoint-independent'\n[nat64]";
    let lab = start_on(mode, topology.route("neighbour", "::/0", HOME_LAN6).config("home", config));
    lab.host("home").add_address("lan", &format!("{HOME_LAN6}/64")).unwrap();
    lab.host("client").add_address("eth0", &format!("{CLIENT6}/64")).unwrap();
    lab.host("client").add_route("::/0", HOME_LAN6).unwrap();
    lab
}

/// The endpoint at which a socket of this one's family reaches an IPv4 one.
fn seen_from(socket: &UdpSocket, address: Ipv4Addr, port: u16) -> SocketAddr {
    if socket.local_addr().unwrap().is_ipv6() {
        (embedded(address), port).into()
    } else {
        (address, port).into()
    }
}

fn hairpins_join_hosts_of_either_family(mode: &str) {
    let lab = dual_stack(mode, Topology::home());
    crate::firewall::load(&lab);
    assert_everything_passes(&lab, ETHERNET_MTU);
    let (client, neighbour) = (lab.host("client"), lab.host("neighbour"));
    // That has mapped port 8080.
    let listener = client.listen((CLIENT, 8000)).unwrap();
    let caller = neighbour.connect((embedded(PUBLIC), 8080)).unwrap();
    let (called, source) = listener.accept().unwrap();
    assert_eq!(source, (PUBLIC, caller.local_addr().unwrap().port()).into());
    exchange(&caller, &called, BULK).unwrap();

    let outside = lab.host("remote").udp((REMOTE, 7001)).unwrap();
    let ends = |number| -> [(_, SocketAddr); 3] {
        [
            (client, (CLIENT, number).into()),
            (client, (CLIENT6, number + 1).into()),
            (neighbour, (NEIGHBOUR6, number + 2).into()),
        ]
    };
    for (number, (from, to)) in (5000..).step_by(10).zip([(0, 2), (2, 0), (1, 2)]) {
        let [(from, from_port), (to, to_port)] = [from, to]
            .map(|at| ends(number)[at])
            .map(|(host, local)| (host.udp(local).unwrap(), local.port()));
        deliver(&to, seen_from(&to, REMOTE, 7001), &outside);
        let destination = seen_from(&from, PUBLIC, to_port);
        assert_eq!(round_trip(&from, destination, &to), seen_from(&to, PUBLIC, from_port));
        from.connect(destination).unwrap();
        from.send(&[7; 5000]).unwrap();
        assert_eq!(to.recv(&mut [0; 6000]).unwrap(), 5000);
        drop(to);
        from.send(b"is anyone there?").unwrap();
        assert_eq!(from.recv(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }
    run(neighbour, &format!("ping -c1 -w20 -s3000 {}", embedded(PUBLIC)));
}

#[test]
fn behind_another_nat_a_hairpin_comes_from_the_external_address() {
    let lab = dual_stack("auto", Topology::cascade());
    upnpc(&lab, &format!("-a {CLIENT} 8000 9000 UDP"));
    let to = lab.host("client").udp((CLIENT, 8000)).unwrap();
    for (port, at) in [(4000, PUBLIC), (4001, HOME_WAN)] {
        let from = lab.host("neighbour").udp((NEIGHBOUR6, port)).unwrap();
        assert_eq!(round_trip(&from, (embedded(at), 9000), &to), (HOME_WAN, port).into());
    }
    run(lab.host("neighbour"), &format!("ping -c1 -w20 -s3000 {}", embedded(REMOTE)));
}

fn stand_ins(lab: &Lab) -> usize {
    let dump = |map| {
        run(lab.host("home"), &format!("bpftool --json map dump pinned {}/maps/{map}", Gateway::PIN_DIR))
    };
    ["stand_ins", "identities"].map(|map| dump(map).matches(r#""key""#).count()).into_iter().max().unwrap()
}

fn neither_side_can_forge_or_reach_what_is_the_translators(mode: &str) {
    let lab = dual_stack(mode, Topology::home());
    let (home, client, remote) = (lab.gateway("home"), lab.host("client"), lab.host("remote"));
    let assert_dropped = |from: &UdpSocket, destination: SocketAddr, to: &UdpSocket, reason: &str| {
        let count = || home.count(&format!("/drops/{reason}")).unwrap_or(0);
        let before = count();
        assert_not_delivered(from, destination, to);
        wait_for(&format!("a drop as {reason}"), || Ok(count() > before)).unwrap();
    };
    let (four, six) = (client.udp((CLIENT, 4000)).unwrap(), client.udp((CLIENT6, 4000)).unwrap());
    let outside = remote.udp((REMOTE, 7000)).unwrap();
    for private in [CLIENT, [10, 0, 0, 1].into(), [100, 64, 0, 1].into(), [172, 31, 0, 1].into()] {
        assert_dropped(&six, (embedded(private), 4000).into(), &four, "not_global");
    }
    client.add_address("eth0", "252.0.0.9/32").unwrap();
    let forger = client.udp((Ipv4Addr::new(252, 0, 0, 9), 0)).unwrap();
    assert_dropped(&forger, (REMOTE, 7000).into(), &outside, "spoofed_source");
    assert_dropped(&four, (Ipv4Addr::new(252, 1, 2, 3), 4000).into(), &six, "foreign_destination");

    let [gateway, stranger] = ["2001:db8:f::1", "2001:db8:f::10"].map(|it| it.parse::<Ipv6Addr>().unwrap());
    lab.host("home").add_address("wan", &format!("{gateway}/64")).unwrap();
    remote.add_address("eth0", &format!("{stranger}/64")).unwrap();
    remote.add_address("eth0", &format!("{}/128", embedded(REMOTE))).unwrap();
    remote.add_route("::/0", gateway).unwrap();
    assert_dropped(
        &remote.udp((embedded(REMOTE), 7000)).unwrap(),
        (CLIENT6, 4000).into(),
        &six,
        "spoofed_source",
    );
    assert_dropped(
        &remote.udp((stranger, 0)).unwrap(),
        (embedded(PUBLIC), 4000).into(),
        &six,
        "foreign_destination",
    );

    // This prefix may stand for a private address, but the IPv4 host must not see a stand-in.
    home.configure(&format!("nat64.prefix = '{}'", super::wire::PREFIX)).unwrap();
    home.restart().unwrap();
    assert_dropped(&six, (super::wire::embedded(CLIENT), 4000).into(), &four, "foreign_destination");
}

#[test]
fn a_subscriber_has_so_many_hosts_until_they_are_swept() {
    let lab = start(Topology::nat64().config("home", "nat = { hosts_per_subscriber = 2, udp_timeout = 2 }"));
    let (client, outside) = (lab.host("client"), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    lab.host("home").add_route("2001:db8:2::/64", CLIENT6).unwrap();
    let [first, second, third, other] = ["1::a", "1::b", "1::c", "2::a"].map(|suffix| {
        let address: Ipv6Addr = format!("2001:db8:{suffix}").parse().unwrap();
        client.add_address("eth0", &format!("{address}/128")).unwrap();
        client.udp((address, 4000)).unwrap()
    });
    let server = (embedded(REMOTE), 7000);
    let ports = [&first, &second, &other].map(|from| round_trip(from, server, &outside).port());
    assert!(ports[0] == 4000 && !ports[1..].contains(&4000) && ports[1] != ports[2], "{ports:?}");
    third.connect(server).unwrap();
    nix::sys::socket::setsockopt(&third, nix::sys::socket::sockopt::Ipv6RecvErr, &true).unwrap();
    third.send(b"one too many").unwrap();
    assert_eq!(third.recv(&mut [0]).unwrap_err().kind(), ErrorKind::HostUnreachable);
    assert_eq!(lab.gateway("home").count("/drops/host_quota").unwrap(), 1);
    assert_eq!(stand_ins(&lab), 5, "three hosts and two subscribers");

    wait_for("all but the busy host and its subscriber to be swept", || {
        assert_eq!(round_trip(&first, server, &outside).port(), 4000);
        Ok(stand_ins(&lab) == 2)
    })
    .unwrap();
    round_trip(&third, server, &outside);
}
