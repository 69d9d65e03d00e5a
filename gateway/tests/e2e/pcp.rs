//! Whatever a PCP reply promises, the kernel enforces: each promise, tried with real traffic.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use gateway::lab::{CLIENT, Lab, PUBLIC, REMOTE, Topology, exchange, wait_for};

use crate::pcp_command::{NONCE, external, granted, refused};
use crate::support::{
    assert_not_delivered, assert_tcp_closed, assert_tcp_open, connect_out, deliver, on_both_hooks,
    round_trip, start_on,
};

on_both_hooks!(
    filters_admit_only_the_peers_that_they_name,
    peer_creates_finds_and_extends_sessions,
    each_kind_of_mapping_carries_traffic,
    ports_in_use_or_held_down_go_to_nobody_else,
    all_ports_and_dmz_take_what_nothing_else_holds,
    a_mapping_closes_when_it_expires,
);

/// A second host on the LAN.
const CONSOLE: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
/// A second address of `remote`, outside the /28 of the first.
const STRANGER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 77);

fn home(mode: &str, config: &str) -> Lab {
    let lab = start_on(mode, Topology::home().lan_host("console", CONSOLE).config("home", config));
    lab.host("remote").add_address("eth0", &format!("{STRANGER}/24")).unwrap();
    lab
}

fn udp(lab: &Lab, address: Ipv4Addr, port: u16) -> UdpSocket {
    let host = match address {
        CLIENT => "client",
        CONSOLE => "console",
        PUBLIC => "home",
        _ => "remote",
    };
    lab.host(host).udp((address, port)).unwrap()
}

fn public(port: u16) -> SocketAddr {
    (PUBLIC, port).into()
}

/// Enough round trips for XDP, where it runs, to take the flow over.
#[track_caller]
fn converse(outside: &UdpSocket, public: SocketAddr, inside: &UdpSocket) {
    for _ in 0..3 {
        round_trip(outside, public, inside);
    }
}

fn filters_admit_only_the_peers_that_they_name(mode: &str) {
    let lab = home(mode, "");
    let map = |options: &str| {
        external(&granted(lab.host("client"), &format!("map udp 4000 --nonce {NONCE} {options}")))
    };
    let (inside, friend, stranger) =
        (udp(&lab, CLIENT, 4000), udp(&lab, REMOTE, 7000), udp(&lab, STRANGER, 7000));

    let public = map("--filter 203.0.113.0/28");
    converse(&friend, public, &inside);
    assert_not_delivered(&stranger, public, &inside);

    // Filters add up: here to eight.
    map(&(7001..=7007).map(|port| format!("--filter {STRANGER}:{port} ")).collect::<String>());
    let named: Vec<_> = (7001..=7007).map(|port| udp(&lab, STRANGER, port)).collect();
    named.iter().chain([&friend]).for_each(|peer| converse(peer, public, &inside));
    assert_not_delivered(&stranger, public, &inside);
    assert_eq!(lab.gateway("home").count("/packets/xdp").unwrap() > 0, mode == "xdp");

    // Narrowing stops flows that are under way, and only those that it excludes.
    map(&format!("--clear-filters --filter {STRANGER}:7007"));
    assert_not_delivered(&friend, public, &inside);
    assert_not_delivered(&named[0], public, &inside);
    converse(&named[6], public, &inside);

    map("--clear-filters");
    converse(&stranger, public, &inside);
}

fn peer_creates_finds_and_extends_sessions(mode: &str) {
    let lab = home(mode, "nat.udp_timeout = 3");
    let peer = |arguments: String| granted(lab.host("client"), &format!("peer {arguments} --lifetime 120"));
    let (outside, stranger) = (udp(&lab, REMOTE, 7000), udp(&lab, STRANGER, 7000));
    let [created, extended, plain] = [4000, 4001, 4002].map(|port| udp(&lab, CLIENT, port));

    let made = external(&peer(format!("udp 4000 {REMOTE}:7000 --external-port 9000")));
    assert_eq!(made, public(9000));
    assert_not_delivered(&stranger, made, &created);
    converse(&outside, made, &created);

    let [seen, unextended] = [&extended, &plain].map(|inside| deliver(inside, (REMOTE, 7000), &outside));
    let found = peer(format!("udp 4001 {REMOTE}:7000"));
    assert_eq!(external(&found), seen);
    assert!(found["lifetime"].as_u64() >= Some(119), "{found}");
    // Traffic must not cut the promise back to the idle timeout.
    converse(&outside, seen, &extended);

    let (near, far) = connect_out(&lab);
    let found = peer(format!("tcp {} {}", near.local_addr().unwrap().port(), near.peer_addr().unwrap()));
    assert_eq!(external(&found), far.peer_addr().unwrap());
    exchange(&near, &far, 64 << 10).unwrap();

    // Idleness is the condition here, and to probe for it would end it.
    sleep(Duration::from_secs(5));
    assert_not_delivered(&outside, unextended, &plain);
    converse(&outside, seen, &extended);
    converse(&outside, made, &created);
}

fn each_kind_of_mapping_carries_traffic(mode: &str) {
    let config = format!(
        "pcp = {{ third_party = ['{CONSOLE}/32'], nonce = 'same-host' }}
        forward = [{{ protocol = 'tcp', external_port = 2222, internal = '{CLIENT}:2200' }}]"
    );
    let lab = home(mode, &config);
    a_port_set(&lab);
    a_static_forward(&lab);
    an_adopted_implicit_mapping(&lab);
    a_third_party_mapping(&lab);
    a_mapping_that_its_host_takes_over(&lab);
}

fn a_port_set(lab: &Lab) {
    let map = format!("map udp 5001 --ports 4 --parity --nonce {NONCE}");
    let set = granted(lab.host("client"), &format!("{map} --external-port 9100"));
    let first = external(&set).port();
    assert_eq!((set["ports"].as_u64(), first % 2), (Some(4), 1), "{set}");
    let outside = udp(lab, REMOTE, 0);
    for offset in 0..4 {
        converse(&outside, public(first + offset), &udp(lab, CLIENT, 5001 + offset));
    }
    assert_not_delivered(&outside, public(first + 4), &udp(lab, CLIENT, 5005));
    granted(lab.host("client"), &format!("{map} --delete"));
    for offset in [0, 3] {
        assert_not_delivered(
            &udp(lab, STRANGER, 0),
            public(first + offset),
            &udp(lab, CLIENT, 5001 + offset),
        );
    }
}

fn a_static_forward(lab: &Lab) {
    assert_eq!(external(&granted(lab.host("client"), "map tcp 2200")), public(2222));
    assert_eq!(refused(lab.host("client"), "map tcp 2200 --delete"), "NOT_AUTHORIZED");
    let theft = "map tcp 2200 --external-port 2222 --prefer-failure";
    assert_eq!(refused(lab.host("console"), theft), "CANNOT_PROVIDE_EXTERNAL");
    assert_tcp_open(lab, 2222, 2200);
}

fn an_adopted_implicit_mapping(lab: &Lab) {
    let (inside, outside, stranger) = (udp(lab, CLIENT, 4100), udp(lab, REMOTE, 7000), udp(lab, STRANGER, 0));
    let seen = round_trip(&inside, (REMOTE, 7000), &outside);
    assert_not_delivered(&stranger, seen, &inside);
    assert_eq!(external(&granted(lab.host("client"), "map udp 4100 --external-port 9200")), seen);
    converse(&stranger, seen, &inside);
    converse(&outside, seen, &inside);
}

fn a_third_party_mapping(lab: &Lab) {
    assert_eq!(
        refused(lab.host("client"), &format!("map tcp 8080 --third-party {CONSOLE}")),
        "UNSUPP_OPTION"
    );
    let map = format!("map tcp 8080 --third-party {CLIENT} --nonce {NONCE}");
    let made = granted(lab.host("console"), &map);
    assert_eq!(made["internal"], format!("{CLIENT}:8080"));
    assert_tcp_open(lab, external(&made).port(), 8080);
    granted(lab.host("console"), &format!("{map} --delete"));
    assert_tcp_closed(lab, external(&made).port(), 8080);
}

/// Each run draws a new nonce, which `pcp.nonce = "same-host"` accepts.
fn a_mapping_that_its_host_takes_over(lab: &Lab) {
    let first = external(&granted(lab.host("client"), "map tcp 8090"));
    assert_eq!(external(&granted(lab.host("client"), "map tcp 8090")), first);
    granted(lab.host("console"), "map tcp 8090 --delete");
    assert_tcp_open(lab, first.port(), 8090);
    granted(lab.host("client"), "map tcp 8090 --delete");
    assert_tcp_closed(lab, first.port(), 8090);
}

fn ports_in_use_or_held_down_go_to_nobody_else(mode: &str) {
    let lab = home(mode, "");
    let (client, console, outside) = (lab.host("client"), lab.host("console"), udp(&lab, REMOTE, 7000));
    let assert_withheld = |protocol: &str, port: u16| {
        let map = format!("map {protocol} {port} --external-port {port}");
        assert_eq!(refused(console, &format!("{map} --prefer-failure")), "CANNOT_PROVIDE_EXTERNAL", "{map}");
        assert_ne!(external(&granted(console, &map)).port(), port, "{map}");
    };

    let flow = udp(&lab, CLIENT, 4000);
    let seen = round_trip(&flow, (REMOTE, 7000), &outside);
    assert_withheld("udp", seen.port());
    converse(&outside, seen, &flow);

    let (service, _listener) =
        (udp(&lab, PUBLIC, 4100), lab.host("home").listen((Ipv4Addr::UNSPECIFIED, 4100)).unwrap());
    assert_withheld("udp", 4100);
    assert_withheld("tcp", 4100);
    converse(&outside, public(4100), &service);
    lab.host("remote").connect(public(4100)).unwrap();

    let map = format!("map udp 4200 --nonce {NONCE}");
    let exactly = format!("{map} --external-port 4200 --prefer-failure");
    granted(client, &exactly);
    assert_eq!(refused(client, "map udp 4200 --delete"), "NOT_AUTHORIZED", "another nonce");
    granted(client, &format!("{map} --delete"));
    assert_eq!(
        refused(console, "map udp 4201 --external-port 4200 --prefer-failure"),
        "CANNOT_PROVIDE_EXTERNAL"
    );
    // A flow keeps its own port number where it can, as the second one shows.
    for (port, kept) in [(4200, false), (4300, true)] {
        assert_eq!(round_trip(&udp(&lab, CONSOLE, port), (REMOTE, 7000), &outside) == public(port), kept);
    }
    granted(client, &exactly);
    converse(&outside, public(4200), &udp(&lab, CLIENT, 4200));
}

fn all_ports_and_dmz_take_what_nothing_else_holds(mode: &str) {
    let lab = home(mode, "policy.rules = ['allow 0-65535 any 0-65535']");
    let (client, console, outside) = (lab.host("client"), lab.host("console"), udp(&lab, REMOTE, 7000));
    let (service, _listener) = (udp(&lab, PUBLIC, 4100), lab.host("home").listen((PUBLIC, 2222)).unwrap());
    let mapped = external(&granted(console, "map udp 4200"));
    // Each round uses new ports, since flows outlive the mapping that admitted them.
    for (protocol, port) in [("udp", 600), ("all", 6000)] {
        let map = format!("map {protocol} 0 --nonce {NONCE}");
        assert_eq!(external(&granted(client, &map)), public(0));
        assert_ne!(refused(console, &map), "SUCCESS");
        converse(&outside, public(port), &udp(&lab, CLIENT, port));
        if protocol == "all" {
            assert_tcp_open(&lab, port, port)
        } else {
            assert_tcp_closed(&lab, port, port)
        }

        converse(&outside, public(4100), &service);
        lab.host("remote").connect(public(2222)).unwrap();
        converse(&outside, mapped, &udp(&lab, CONSOLE, 4200));
        round_trip(&udp(&lab, CONSOLE, port + 1), (REMOTE, 7000), &outside);

        granted(client, &format!("{map} --delete"));
        assert_not_delivered(&outside, public(port + 2), &udp(&lab, CLIENT, port + 2));
    }
}

fn a_mapping_closes_when_it_expires(mode: &str) {
    let lab = home(mode, "pcp.min_lifetime = 1");
    let inside = udp(&lab, CLIENT, 4000);
    let outside = udp(&lab, REMOTE, 7000);
    let map = |lifetime| {
        granted(lab.host("client"), &format!("map udp 4000 --nonce {NONCE} --lifetime {lifetime}"))
    };
    let public = external(&map(600));
    converse(&outside, public, &inside);
    assert_eq!(map(1)["lifetime"], 1);
    wait_for("the mapping to expire", || Ok(lab.gateway("home").mappings()?.is_empty())).unwrap();
    assert_not_delivered(&udp(&lab, STRANGER, 0), public, &inside);
    // RFC 6887 §15: a flow that the host has answered goes on as an implicit one.
    converse(&outside, public, &inside);
}
