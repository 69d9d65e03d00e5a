//! PCP over IPv6 opens IPv4 ports: on a NAT64, beside a pinhole, and on an AFTR.

use std::net::{Ipv6Addr, SocketAddr};

use gateway::lab::{
    AFTR, B4, CLIENT, CLIENT6, Gateway, Lab, PUBLIC, REMOTE, REMOTE6, Topology, embedded, exchange, wait_for,
};
use serde_json::{Value, json};

use crate::pcp_command::{let_the_epoch_age, lose_state};
use crate::support::*;

pub const NONCE: &str = "--nonce 0102030405060708090a0b0c";

on_both_hooks!(
    a_nat64_mapping_admits_ipv4_hosts_and_outlasts_the_daemon,
    upnpc_opens_a_port_on_the_aftr_that_outlasts_both_daemons
);

pub fn attempt(lab: &Lab, arguments: &str) -> Outcome {
    Outcome::of(lab.host("client").command(PORTGATE).arg("pcp").args(arguments.split(' ')))
}

#[track_caller]
pub fn pcp(lab: &Lab, arguments: &str) -> Value {
    let outcome = attempt(lab, &format!("{arguments} --json"));
    assert_eq!(outcome.code, Some(0), "{outcome:#?}");
    serde_json::from_str(&outcome.stdout).unwrap()
}

fn a_nat64_mapping_admits_ipv4_hosts_and_outlasts_the_daemon(mode: &str) {
    let lab = start_on(mode, Topology::nat64());
    let (client, remote, gateway) = (lab.host("client"), lab.host("remote"), lab.gateway("home"));
    let service = client.listen((CLIENT6, 8000)).unwrap();
    let connect = || {
        let outside = remote.connect((PUBLIC, 8080)).unwrap();
        let (inside, peer) = service.accept().unwrap();
        assert_eq!(peer, (embedded(REMOTE), outside.local_addr().unwrap().port()).into());
        exchange(&outside, &inside, 256 << 10).unwrap();
        (outside, inside)
    };
    let is_closed = || remote.connect_within((PUBLIC, 8080), SILENCE).is_err();
    assert!(is_closed());
    let map = format!("map -6 tcp 8000 {NONCE}");
    let granted = pcp(&lab, &format!("{map} --external-port 8080 --prefer-failure --prefix64"));
    assert_eq!(
        granted["prefix64"],
        json!([{ "prefix": "64:ff9b::/96", "suffix": null, "destinations": [] }])
    );
    let (outside, inside) = connect();
    assert_eq!(gateway.count("/packets/xdp").unwrap() > 0, mode == "xdp");

    gateway.kill().unwrap();
    connect();
    gateway.start().unwrap();
    connect();
    exchange(&outside, &inside, 64 << 10).unwrap();
    assert_contains(&gateway.output(&["mappings"]).unwrap(), &["[2001:db8:1::10]:8000", "203.0.113.1:8080"]);
    assert_eq!(pcp(&lab, &map)["external"], "203.0.113.1:8080");
    pcp(&lab, &format!("{map} --delete"));
    assert!(is_closed());
}

#[test]
fn filter_and_peer_name_ipv4_hosts_in_either_form() {
    let lab = start(Topology::nat64());
    let udp = |port| lab.host("remote").udp((REMOTE, port)).unwrap();
    let (admitted, stranger) = (udp(53), udp(54));
    let forms = [SocketAddr::from((REMOTE, 53)), (embedded(REMOTE), 53).into()];
    for (port, peer) in (7000..).step_by(2).zip(forms) {
        pcp(&lab, &format!("map -6 udp {port} --filter {peer}"));
        let session = pcp(&lab, &format!("peer -6 udp {} {peer}", port + 1));
        assert_eq!(session["external"], format!("{PUBLIC}:{}", port + 1));
        for port in [port, port + 1] {
            let inside = lab.host("client").udp((CLIENT6, port)).unwrap();
            assert_not_delivered(&stranger, (PUBLIC, port), &inside);
            assert_eq!(round_trip(&admitted, (PUBLIC, port), &inside), forms[1]);
        }
    }
}

#[test]
fn without_nat64_an_ipv6_host_loses_its_port_and_is_told_why() {
    let lab = start(Topology::nat64());
    let home = lab.gateway("home");
    pcp(&lab, "map -6 tcp 8000");
    let config = home.host().read(Gateway::CONFIG).unwrap();
    home.host().write(Gateway::CONFIG, &config.replace("[nat64]\nprefix = \"64:ff9b::/96\"", "")).unwrap();
    home.restart().unwrap();
    assert_eq!(home.mappings().unwrap(), [Value::Null; 0]);
    assert!(!home.log().contains(" ERROR "), "{}", home.log());
    attempt(&lab, "map -6 tcp 8000").assert_refused(1, &["NOT_AUTHORIZED", "NAT64"]);
    assert_eq!(home.count("/refusals/pcp/ipv6_not_served").unwrap(), 1);
    assert_contains(&attempt(&lab, "announce -6 --prefix64").stdout, &["no NAT64 prefix"]);
}

#[test]
fn a_new_prefix_is_announced() {
    let lab = start(Topology::nat64());
    let (client, home) = (lab.host("client"), lab.gateway("home"));
    let listen = format!("exec {PORTGATE} pcp announce -6 --prefix64 --keep > /run/heard");
    let _listener = client.spawn("sh", &["-c", &listen]).unwrap();
    let hear =
        |prefix: &str| wait_for(prefix, || Ok(client.read("/run/heard").is_ok_and(|it| it.contains(prefix))));
    hear("64:ff9b::/96").unwrap();
    home.configure("nat64.prefix = '2001:db8:64::/48'").unwrap();
    home.restart().unwrap();
    hear("2001:db8:64::/48").unwrap();
}

#[test]
fn one_service_is_opened_to_both_families_and_closed_to_each() {
    let lab = start(Topology::firewall6().config("home", "[nat64]"));
    let _service = lab.host("client").listen((CLIENT6, 8000)).unwrap();
    let (remote, doors) = (lab.host("remote"), [SocketAddr::from((CLIENT6, 8000)), (PUBLIC, 8000).into()]);
    let maps = ["::", "0.0.0.0"].map(|family| format!("map -6 tcp 8000 --external-address {family} {NONCE}"));
    assert!(remote.connect_within(doors[0], SILENCE).is_err());
    assert_eq!(pcp(&lab, &format!("{} --filter {REMOTE6}", maps[0]))["external"], doors[0].to_string());
    assert_eq!(pcp(&lab, &maps[1])["external"], doors[1].to_string());
    lab.gateway("home").restart().unwrap();
    for (map, door) in maps.iter().zip(doors) {
        remote.connect(door).unwrap();
        pcp(&lab, &format!("{map} --delete"));
        assert!(remote.connect_within(door, SILENCE).is_err(), "{door} is open");
    }
}

fn upnpc_opens_a_port_on_the_aftr_that_outlasts_both_daemons(mode: &str) {
    let lab = start_on(mode, Topology::dslite());
    let (home, carrier) = (lab.gateway("home"), lab.gateway("carrier"));
    assert_eq!(
        home.status().unwrap()["upstream"],
        json!({ "state": "relaying", "server": AFTR, "source": "aftr", "protocol": "pcp", "leftovers": 0, "firewall6": null })
    );
    assert_eq!(home.status().unwrap()["tunnel"], json!({ "b4": B4, "aftr": AFTR }));
    assert_tcp_closed(&lab, 8080, 8000);
    assert_contains(
        &upnpc(&lab, "-a 192.168.1.10 8000 8080 TCP"),
        &["external 203.0.113.1:8080 TCP is redirected"],
    );
    assert_tcp_open(&lab, 8080, 8000);
    assert_eq!(carrier.count("/packets/xdp").unwrap() > 0, mode == "xdp");
    for gateway in [home, carrier] {
        gateway.kill().unwrap();
        assert_tcp_open(&lab, 8080, 8000);
        gateway.start().unwrap();
        assert_tcp_open(&lab, 8080, 8000);
    }
    assert_contains(&carrier.output(&["mappings"]).unwrap(), &[&format!("{CLIENT}:8000 behind {B4}")]);
    upnpc(&lab, "-d 8080 TCP");
    assert_tcp_closed(&lab, 8080, 8000);
}

#[test]
fn subscribers_with_one_inner_address_have_mappings_and_quotas_apart() {
    let other_b4 = Ipv6Addr::from_bits(B4.to_bits() + 1);
    let topology = Topology::dslite().subscriber("neighbour", "next-door", other_b4);
    // The address mapping takes one.
    let lab = start(topology.config("carrier", "policy.mappings_per_subscriber = 2"));
    let remote = lab.host("remote").udp((REMOTE, 53)).unwrap();
    let map = format!("map udp 7000 {NONCE}");
    let [(own, own_door), (other, other_door)] = ["client", "neighbour"].map(|name| {
        let arguments: Vec<_> = ["pcp"].into_iter().chain(map.split(' ')).chain(["--json"]).collect();
        let granted: Value =
            serde_json::from_str(&lab.host(name).output(PORTGATE, &arguments).unwrap()).unwrap();
        let door: SocketAddr = granted["external"].as_str().unwrap().parse().unwrap();
        (lab.host(name).udp((CLIENT, 7000)).unwrap(), door)
    });
    deliver(&remote, own_door, &own);
    deliver(&remote, other_door, &other);
    attempt(&lab, "map udp 7001").assert_refused(1, &["USER_EX_QUOTA"]);

    pcp(&lab, &format!("{map} --delete"));
    let stranger = lab.host("remote").udp((REMOTE, 54)).unwrap();
    assert_not_delivered(&stranger, own_door, &own);
    round_trip(&stranger, other_door, &other);
    lab.gateway("carrier").output(&["forget", &other_b4.to_string()]).unwrap();
    assert_not_delivered(&stranger, other_door, &other);
}

#[test]
fn a_b4_restores_its_ports_when_the_aftr_has_lost_them() {
    let forward = "[[forward]]\nprotocol = 'tcp'\nexternal_port = 2222\ninternal = '192.168.1.10:2200'";
    let lab = start(Topology::dslite().config("home", forward));
    let carrier = lab.gateway("carrier");
    let wait_for_ports = || {
        wait_for("the AFTR to have both ports", || {
            Ok(carrier.mappings()?.iter().filter(|mapping| mapping["protocol"] == "tcp").count() == 2)
        })
    };
    lab.host("client").output("natpmpc", &["-a", "8080", "8000", "tcp", "3600"]).unwrap();
    wait_for_ports().unwrap();
    let_the_epoch_age(lab.host("client"));
    lose_state(carrier);
    wait_for_ports().unwrap();
    assert_tcp_open(&lab, 8080, 8000);
    assert_tcp_open(&lab, 2222, 2200);
}
