//! Several uplinks, among which the kernel's routes and rules choose.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use gateway::lab::{CLIENT, HOME_LAN, LTE, LTE_ROUTER, PATIENCE, PUBLIC, REMOTE, SERVER, Topology, exchange};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use super::*;
use crate::browser::Browser;
use crate::doctor::{assert_finds, assert_finds_with_no_file};
use crate::flow::Flow;

on_every_path!(no_internal_address_leaves_in_a_hundred_failovers);
on_both_hooks!(
    a_mapping_is_open_on_each_uplink_and_answers_by_the_one_that_was_called,
    a_steered_reply_is_fragmented_for_its_uplink,
    a_visitors_connection_outlasts_a_bounce_of_its_uplink,
);

const FORWARD: &str = "[[forward]]\nprotocol = 'udp'\nexternal_port = 8080\ninternal = '192.168.1.10:8000'\n";

/// Has `remote` count and drop what comes by an uplink with any source but that uplink's.
fn filter_sources(lab: &Lab) {
    // The gateway's own stack resets a late answer to a flow that has moved, and Linux sends that by the default route.
    let own_reset = format!("ip saddr {{ {PUBLIC}, {LTE} }} ip ttl 64 tcp flags == rst");
    let chain = |device: &str, source| {
        format!(
            "chain {device} {{ type filter hook ingress device {device} priority 0
               ip saddr {source} accept
               {own_reset} drop
               add @seen {{ ip saddr . ip protocol . ip ttl }} counter name strays drop; }}"
        )
    };
    let rules = format!(
        "table netdev provider {{ counter strays {{}}
           set seen {{ typeof ip saddr . ip protocol . ip ttl; flags dynamic; }}
           {}
           {}
         }}",
        chain("eth0", PUBLIC),
        chain("eth1", LTE)
    );
    sh(lab.host("remote"), &format!("nft '{rules}'"));
}

fn assert_no_strays(lab: &Lab) {
    assert_contains(&run(lab.host("remote"), "nft list table netdev provider"), &["packets 0 "]);
}

fn no_internal_address_leaves_in_a_hundred_failovers(mode: &str) {
    let lab = start_on(mode, Topology::uplinks());
    let (home, client) = (lab.host("home"), lab.host("client"));
    filter_sources(&lab);
    let (flow, is_over) = (Flow::between(&lab, "client", SERVER), AtomicBool::new(false));
    let _listener = lab.host("remote").listen((SERVER, 80)).unwrap();
    let mut rng = StdRng::seed_from_u64(17);
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let old = [(); 4].map(|()| client.udp((CLIENT, 0)).unwrap());
            let _sink = lab.host("remote").udp((SERVER, 9)).unwrap();
            for _ in (0..60_000).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                let new = client.udp((CLIENT, 0)).unwrap();
                for (socket, len) in old.iter().chain([&new]).zip([20, 20, 1400, 4000, 20]) {
                    drop(socket.send_to(&vec![0; len], (SERVER, 9)));
                }
                drop(client.connect_within((SERVER, 80), Duration::from_millis(1)));
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        let failovers = scope.spawn(|| {
            for _ in 0..50 {
                let route = format!("ip route replace default via {REMOTE}");
                let (fail, mend) = match rng.random_range(0..4) {
                    0 => (format!("ip route delete default via {REMOTE}"), route),
                    1 => ("ip link set wan down".into(), format!("ip link set wan up; {route}")),
                    2 => ("ip -4 address flush dev wan".into(), format!("ip address add {PUBLIC}/24 dev wan; {route}")),
                    _ => (
                        format!("ip route replace default via {LTE_ROUTER} table 9; ip rule add to {SERVER} table 9"),
                        "ip rule delete table 9".into(),
                    ),
                };
                for (change, address) in [(fail, LTE), (mend, PUBLIC)] {
                    sh(home, &change);
                    // Some changes follow the last at once, before the daemon has heard of that.
                    if rng.random_bool(0.7) {
                        let source = || deliver_soon(&flow.inside, flow.server, &flow.outside).ip();
                        wait_for(&format!("the flow to move after `{change}`"), || Ok(source() == address)).unwrap();
                    }
                }
            }
        });
        let outcome = failovers.join();
        is_over.store(true, Ordering::Relaxed);
        traffic.join().and(outcome).unwrap();
    });
    assert_no_strays(&lab);
    assert!(lab.gateway("home").count("/packets/tc").unwrap() > 200);
}

fn a_mapping_is_open_on_each_uplink_and_answers_by_the_one_that_was_called(mode: &str) {
    let lab = start_on(mode, Topology::uplinks());
    let (home, remote) = (lab.gateway("home"), lab.host("remote"));
    filter_sources(&lab);
    // The caller's address is on neither uplink's subnet, so the default route would take every answer.
    sh(
        remote,
        &format!("ip route add {LTE} dev eth1 src {SERVER}; ip route add {PUBLIC} dev eth0 src {SERVER}"),
    );
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    let listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    let call = |address| (remote.connect((address, 8080)).unwrap(), listener.accept().unwrap().0);
    let calls = [PUBLIC, LTE].map(call);
    let talk = || calls.iter().for_each(|(outside, inside)| exchange(outside, inside, 256 << 10).unwrap());
    talk();
    home.restart().unwrap();
    talk();
    assert_eq!(home.mappings().unwrap()[0]["mirrors"][0], "198.51.100.1:8080");
    sh(
        home.host(),
        &format!("ip route delete default via {REMOTE}; ip route add default via {REMOTE} metric 9000"),
    );
    home.wait_for_public_address(LTE).unwrap();
    talk();
    assert_contains(&upnpc(&lab, "-l"), &["ExternalIPAddress = 198.51.100.1", "8080->192.168.1.10:8000"]);
    assert_no_strays(&lab);

    upnpc(&lab, "-d 8080 TCP");
    for address in [PUBLIC, LTE] {
        assert!(remote.connect_within((address, 8080), SILENCE).is_err());
    }
}

fn a_visitors_connection_outlasts_a_bounce_of_its_uplink(mode: &str) {
    let lab = start_on(mode, Topology::uplinks().config("home", &FORWARD.replace("udp", "tcp")));
    let (home, listener) = (lab.gateway("home"), lab.host("client").listen((CLIENT, 8000)).unwrap());
    let wait_for_uplink = |place: usize, is_usable: bool| {
        wait_for("the daemon to hear of the uplink", || {
            let uplink = &home.status()?["uplinks"][place];
            Ok((uplink["up"] == true && uplink["external_address"].is_string()) == is_usable)
        })
        .unwrap();
    };
    let drops = || home.count("/drops/no_external_address").unwrap_or(0);
    for (place, name, address, route) in
        [(0, "wan", PUBLIC, format!("via {REMOTE}")), (1, "lte", LTE, format!("via {LTE_ROUTER} metric 100"))]
    {
        for (fail, mend) in [
            (format!("ip link set {name} down"), format!("ip link set {name} up")),
            (format!("ip -4 address flush dev {name}"), format!("ip address add {address}/24 dev {name}")),
        ] {
            let route_back = format!("ip route replace {address} dev eth{place} src {SERVER}");
            sh(lab.host("remote"), &route_back);
            let mut outside = lab.host("remote").connect((address, 8080)).unwrap();
            let mut inside = listener.accept().unwrap().0;
            exchange(&outside, &inside, 64 << 10).unwrap();
            sh(home.host(), &fail);
            wait_for_uplink(place, false);
            let before = drops();
            inside.write_all(b"!").unwrap();
            wait_for(&format!("the reply to be dropped after `{fail}`"), || Ok(drops() > before)).unwrap();
            sh(home.host(), &format!("{mend}; ip route add default {route}"));
            wait_for_uplink(place, true);
            outside.read_exact(&mut [0]).unwrap();
            exchange(&outside, &inside, 64 << 10).unwrap();
        }
    }
}

/// Some SIP trunks always call from one port.
#[test]
fn a_visitor_whose_uplink_has_failed_may_call_another_from_the_same_port() {
    let lab = start_on("xdp", Topology::uplinks().config("home", &FORWARD.replace("udp", "tcp")));
    let (home, listener) = (lab.gateway("home"), lab.host("client").listen((CLIENT, 8000)).unwrap());
    let call = |address| {
        let socket = lab.host("remote").run(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((SERVER, 5060)).into()).unwrap();
        socket.connect_timeout(&SocketAddr::from((address, 8080)).into(), PATIENCE).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let ends = (TcpStream::from(socket), listener.accept().unwrap().0);
        exchange(&ends.0, &ends.1, 1 << 10).unwrap();
        ends
    };
    let _stranded = call(PUBLIC);
    home.host().set_down("wan").unwrap();
    home.wait_for_public_address(LTE).unwrap();
    call(LTE);
}

fn a_steered_reply_is_fragmented_for_its_uplink(mode: &str) {
    let lab = start_on(mode, Topology::uplinks().config("home", FORWARD));
    let (client, remote) = (lab.host("client"), lab.host("remote"));
    filter_sources(&lab);
    sh(remote, "ip link set eth1 mtu 600");
    sh(lab.host("home"), "ip link set lte mtu 600");
    // Such a host clears DF, and learns nothing from "fragmentation needed".
    sh(client, "echo 2 > /proc/sys/net/ipv4/ip_no_pmtu_disc");
    // The host leaves its checksums unfinished, and the gateway's links finish whatever they are asked to.
    sh(lab.host("home"), "ethtool -K lan tx off; ethtool -K lte tx off");
    sh(remote, &format!("ip route add {LTE} dev eth1"));
    let (caller, called) = (remote.udp((SERVER, 7)).unwrap(), udp(&lab, "client", "0.0.0.0:8000"));
    deliver_soon(&caller, (LTE, 8080).into(), &called);
    let is_answered = |len: usize| {
        let (sent, mut received) = (Vec::from_iter((0..len).map(|_| rand::random::<u8>())), vec![0; 9000]);
        called.send_to(&sent, (SERVER, 7)).unwrap();
        caller.recv_from(&mut received).is_ok_and(|(len, from)| received[..len] == sent && from.ip() == LTE)
    };
    caller.set_read_timeout(Some(SILENCE)).unwrap();
    wait_for("the daemon to hear of the MTU", || Ok(is_answered(1400))).unwrap();
    caller.set_read_timeout(called.read_timeout().unwrap()).unwrap();
    for len in [572, 573, 1144, 1145, 1472, 1473, 8000] {
        assert!(is_answered(len), "{len} bytes");
    }
    // A host that sets DF learns the MTU from its first reply.
    sh(client, "echo 0 > /proc/sys/net/ipv4/ip_no_pmtu_disc");
    drop(called);
    udp(&lab, "client", "0.0.0.0:8000").send_to(&[0; 1000], (SERVER, 7)).unwrap();
    wait_for("the host to learn the MTU", || {
        Ok(run(client, &format!("ip route get {SERVER}")).contains("mtu 600"))
    })
    .unwrap();
    assert_no_strays(&lab);
}

/// The setting of `wan`, and that of `lte`.
fn ignores_linkdown(lab: &Lab) -> String {
    let read =
        |name| lab.host("home").read(&format!("/proc/sys/net/ipv4/conf/{name}/ignore_routes_with_linkdown"));
    ["wan", "lte"].map(|name| read(name).unwrap()).concat()
}

#[test]
fn clients_hear_of_a_failover_and_a_standby_is_no_fault() {
    let lab = start_on("xdp", Topology::uplinks().config("home", "[admin]"));
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    let uplinks = || {
        let line = |it: &Value| {
            format!("{} {} {}", it["interface"], it["active"], it["public_address"]).replace('"', "")
        };
        Vec::from_iter(home.status().unwrap()["uplinks"].as_array().unwrap().iter().map(line))
    };
    assert_eq!(uplinks(), ["wan true 203.0.113.1", "lte false 198.51.100.1"]);
    assert_contains(&home.output(&["status"]).unwrap(), &["lte", "standby", "198.51.100.1"]);
    assert_finds(home, &[]);
    assert_finds_with_no_file(home, &[]);
    let mut browser = Browser::open(home.host(), "http://127.0.0.1:9470/");
    browser.wait_for_text("#uplinks", "198.51.100.1");
    assert_contains(&browser.text("#uplinks").to_lowercase(), &["wan", "active", "lte", "standby"]);
    drop(browser);

    let announcements = udp(&lab, "client", "0.0.0.0:5350");
    announcements.join_multicast_v4(&[224, 0, 0, 1].into(), &CLIENT).unwrap();
    home.host().set_down("wan").unwrap();
    // RFC 6886 §3.2.1: the new address ends the announcement.
    wait_for("NAT-PMP's announcement", || {
        let mut heard = [0; 64];
        let (len, from) = announcements.recv_from(&mut heard)?;
        Ok(from.ip() == HOME_LAN && heard[..len].ends_with(&LTE.octets()))
    })
    .unwrap();
    assert_contains(
        &client.output(PORTGATE, &["pcp", "map", "udp", "4000"]).unwrap(),
        &["198.51.100.1:4000"],
    );
    assert_eq!(uplinks()[1], "lte true 198.51.100.1");
    assert_eq!(Outcome::of(&mut home.command(&["doctor"])).code, Some(0));

    // What was mapped meanwhile opens on the first uplink when that is back.
    sh(home.host(), &format!("ip link set wan up; ip route add default via {REMOTE}"));
    home.wait_for_public_address(PUBLIC).unwrap();
    let (caller, called) = (udp(&lab, "remote", "0.0.0.0:0"), udp(&lab, "client", "0.0.0.0:4000"));
    deliver_soon(&caller, (PUBLIC, 4000).into(), &called);
    let mut page = String::new();
    let mut stream = home.host().connect(at("127.0.0.1:9470")).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    assert_contains(&page, &["portgate_uplink_active{interface=\"lte\"} 0"]);

    // A pulled cable takes only the carrier away, and leaves the route.
    let flow = Flow::between(&lab, "client", SERVER);
    for (state, address) in [("down", LTE), ("up", PUBLIC)] {
        sh(lab.host("remote"), &format!("ip link set eth0 {state}"));
        home.wait_for_public_address(address).unwrap();
        let source = || deliver_soon(&flow.inside, flow.server, &flow.outside).ip();
        wait_for("the flow to move", || Ok(source() == address)).unwrap();
    }
    home.stop().unwrap();
    home.output(&["detach"]).unwrap();
    assert_eq!(ignores_linkdown(&lab), "0\n0\n");
    lab.host("remote").set_down("eth0").unwrap();
    home.start().unwrap();
    home.wait_for_public_address(LTE).unwrap();
}

#[test]
fn an_uplink_comes_and_goes_with_a_reload() {
    let lab = start_on("xdp", Topology::uplinks().config("home", "uplink = []"));
    let home = lab.gateway("home");
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 UDP"));
    let (caller, called) = (udp(&lab, "remote", "0.0.0.0:0"), udp(&lab, "client", "0.0.0.0:8000"));
    Flow::from(&lab, "client").assert_outlasts(|| {
        home.reconfigure("[[uplink]]\ninterface = 'lte'").unwrap();
        deliver_soon(&caller, (LTE, 8080).into(), &called);
        assert_eq!(ignores_linkdown(&lab), "1\n1\n");
        home.reconfigure("uplink = []").unwrap();
        assert_eq!(ignores_linkdown(&lab), "0\n0\n");
        assert_not_delivered(&caller, (LTE, 8080), &called);
    });
    confirm(&udp(&lab, "remote", "0.0.0.0:0"), (PUBLIC, 8080), &called);
}

#[test]
fn a_reload_may_give_the_uplinks_any_places() {
    let lab = start_on("xdp", Topology::uplinks().config("home", &format!("uplink = []\n{FORWARD}")));
    let home = lab.gateway("home");
    let (caller, called) = (udp(&lab, "remote", "0.0.0.0:0"), udp(&lab, "client", "0.0.0.0:8000"));
    // The uplink that is added has the default route already.
    sh(
        home.host(),
        &format!("ip route delete default via {REMOTE}; ip route add default via {REMOTE} metric 9000"),
    );
    for (wan, others, open) in [
        ("wan", "[{ interface = 'lte' }]", &[PUBLIC, LTE][..]),
        ("lte", "[{ interface = 'wan' }]", &[PUBLIC, LTE]),
        ("wan", "[]", &[PUBLIC]),
        ("lte", "[{ interface = 'wan' }]", &[PUBLIC, LTE]),
        ("lte", "[]", &[LTE]),
    ] {
        home.reconfigure(&format!("wan.interface = '{wan}'\nuplink = {others}")).unwrap();
        for &address in open {
            round_trip(&caller, (address, 8080), &called);
        }
        assert_eq!(home.mappings().unwrap().len(), 1);
    }
}

#[test]
fn a_forward_on_one_uplinks_address_leaves_the_others_to_a_forward_on_all() {
    let lab = start_on("xdp", Topology::uplinks().config("home", FORWARD));
    let (home, caller) = (lab.gateway("home"), udp(&lab, "remote", "0.0.0.0:0"));
    let (general, special) = (udp(&lab, "client", "0.0.0.0:8000"), udp(&lab, "client", "0.0.0.0:9000"));
    for (chosen, other) in [(PUBLIC, LTE), (LTE, PUBLIC)] {
        let second = format!("{}external_address = '{chosen}'", FORWARD.replace(":8000", ":9000"));
        home.reconfigure(&format!("{FORWARD}{second}")).unwrap();
        round_trip(&udp(&lab, "remote", "0.0.0.0:0"), (chosen, 8080), &special);
        deliver_soon(&caller, (other, 8080).into(), &general);
        assert_contains(&home.output(&["status"]).unwrap(), &["another forward has the port"]);
    }
}

#[test]
fn a_standbys_one_to_one_address_never_leaves_by_another_uplink() {
    let forward = one_to_one("198.51.100.5", "192.168.1.10");
    let lab = start_on("xdp", Topology::uplinks().config("home", &forward));
    let (home, server) = (lab.gateway("home"), lab.host("remote").udp((SERVER, 7)).unwrap());
    sh(home.host(), "ip -4 address flush dev lte");
    wait_for("the warning", || Ok(home.output(&["mappings"])?.contains("may be lte's"))).unwrap();
    assert_eq!(round_trip(&udp(&lab, "client", "0.0.0.0:0"), (SERVER, 7), &server).ip(), PUBLIC);
}

#[test]
fn a_hairpin_to_a_one_to_one_address_outlasts_its_uplinks_address() {
    let forward = one_to_one("203.0.113.5", "192.168.1.11");
    let lab = start_on("xdp", Topology::uplinks().lan_host("neighbour", NEIGHBOUR).config("home", &forward));
    let (home, server) = (lab.gateway("home"), udp(&lab, "neighbour", "0.0.0.0:25"));
    sh(home.host(), "ip -4 address flush dev wan");
    home.wait_for_public_address(LTE).unwrap();
    confirm(&udp(&lab, "client", "0.0.0.0:0"), at("203.0.113.5:25"), &server);
}

/// `home` has an uplink to `carrier`, and a standby to `mobile` on the subnet 100.64.`third`.0/24.
pub fn two_carriers(third: u8) -> Lab {
    let topology = Topology::cascade()
        .plug("radio", "home", "lte", &[&format!("100.64.{third}.2/24")])
        .plug("radio", "mobile", "lan", &[&format!("100.64.{third}.1/24")])
        .plug("core", "mobile", "wan", &["198.51.100.1/24"])
        .plug("core", "remote", "eth1", &["198.51.100.10/24"])
        .route("mobile", "0.0.0.0/0", LTE_ROUTER)
        .gateway("mobile", "wan", &["lan"])
        .config("home", "[[uplink]]\ninterface = 'lte'");
    let lab = start(topology);
    sh(lab.host("home"), &format!("ip route add default via 100.64.{third}.1 dev lte metric 100"));
    lab
}

const PREFER_LTE: &str =
    "ip route delete default via 100.64.0.1 dev wan; ip route add default via 100.64.0.1 dev wan metric 200";

fn has_port(lab: &Lab, gateway: &str, port: u16) -> bool {
    let is_it = |mapping: &Value| mapping["public"].as_str().unwrap().ends_with(&format!(":{port}"));
    lab.gateway(gateway).mappings().unwrap().iter().any(is_it)
}

#[test]
fn a_mapping_that_one_carrier_refuses_outlasts_a_failover() {
    let lab = two_carriers(1);
    let (home, mobile) = (lab.gateway("home"), lab.gateway("mobile"));
    mobile.output(&["mappings", "add", "udp", "8080", "100.64.1.3"]).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 UDP"));
    let is_refused = || Ok(home.output(&["status"])?.contains("the next NAT refuses it"));
    wait_for("the refusal", is_refused).unwrap();
    sh(home.host(), PREFER_LTE);
    home.wait_for_public_address(LTE).unwrap();
    wait_for("the refusal to stand", is_refused).unwrap();
    assert_contains(&home.output(&["doctor"]).unwrap(), &["on lte: udp port 8080"]);
    confirm(&udp(&lab, "remote", "0.0.0.0:0"), (PUBLIC, 8080), &udp(&lab, "client", "0.0.0.0:8000"));
}

#[test]
fn an_uplink_that_a_reload_removes_leaves_nothing_on_its_carrier() {
    let lab = two_carriers(1);
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 UDP"));
    for (keys, expected) in [
        ("uplink = []", [true, false]),
        ("uplink = [{ interface = 'lte' }]", [true, true]),
        ("wan.interface = 'lte'\nuplink = []", [false, true]),
    ] {
        wait_for("the first relay", || Ok(has_port(&lab, "carrier", 8080))).unwrap();
        wait_for("the second", || Ok(expected == [true, true] || has_port(&lab, "mobile", 8080))).unwrap();
        lab.gateway("home").reconfigure(keys).unwrap();
        wait_for(keys, || Ok(["carrier", "mobile"].map(|it| has_port(&lab, it, 8080)) == expected)).unwrap();
    }
    deliver_soon(&udp(&lab, "remote", "0.0.0.0:0"), (LTE, 8080).into(), &udp(&lab, "client", "0.0.0.0:8000"));
}

#[test]
fn two_carriers_may_give_out_the_same_address() {
    let lab = two_carriers(0);
    let home = lab.gateway("home");
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 UDP"));
    wait_for("the second relay", || Ok(has_port(&lab, "mobile", 8080))).unwrap();
    assert_contains(&home.output(&["doctor"]).unwrap(), &["wan and lte both have 100.64.0.2"]);
    sh(home.host(), PREFER_LTE);
    home.wait_for_public_address(LTE).unwrap();
    let called = udp(&lab, "client", "0.0.0.0:8000");
    for keys in ["", "wan.interface = 'lte'\nuplink = [{ interface = 'wan' }]"] {
        home.reconfigure(keys).unwrap();
        wait_for("the mapping to move", || Ok(home.mappings()?[0]["public"] == "198.51.100.1:8080")).unwrap();
        home.wait_for_public_address(LTE).unwrap();
        confirm(&udp(&lab, "remote", "198.51.100.10:0"), (LTE, 8080), &called);
    }
}

#[test]
fn each_uplink_has_its_own_relay() {
    let lab = two_carriers(1);
    let (home, mobile) = (lab.gateway("home"), lab.gateway("mobile"));
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 UDP"));
    let (caller, called) = (udp(&lab, "remote", "0.0.0.0:0"), udp(&lab, "client", "0.0.0.0:8000"));
    for address in [PUBLIC, LTE] {
        deliver_soon(&caller, (address, 8080).into(), &called);
        confirm(&caller, (address, 8080), &called);
    }
    sh(home.host(), PREFER_LTE);
    home.wait_for_public_address(LTE).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8001 8081 UDP"));
    let is_asked_for = |mapping: &&Value| mapping["public"].as_str().unwrap().contains(":808");
    let counts = || {
        [lab.gateway("carrier"), mobile].map(|it| it.mappings().unwrap().iter().filter(is_asked_for).count())
    };
    wait_for("both NATs to have both mappings", || Ok(counts() == [2, 2])).unwrap();
    home.restart().unwrap();
    home.wait_for_public_address(LTE).unwrap();
    for port in [8080, 8081] {
        upnpc(&lab, &format!("-d {port} UDP"));
    }
    wait_for("both NATs to drop them", || Ok(counts() == [0, 0])).unwrap();
}
