//! PCP and UPnP open the IPv6 firewall, and SIGHUP turns it on and off.

use std::net::{Ipv6Addr, SocketAddrV6};

use gateway::lab::{CLIENT, CLIENT6, HOME_LAN6, Lab, PUBLIC6, REMOTE6, Topology, cached_tool, exchange};

use crate::firewall6::{assert_bulk_passes, assert_closed};
use crate::pcp6::{NONCE, attempt, pcp};
use crate::support::*;

on_both_hooks!(pcp_opens_a_pinhole_that_outlasts_the_daemon, upnpc_opens_checks_and_closes_a_pinhole);

const SERVICE: &str = "urn:schemas-upnp-org:service:WANIPv6FirewallControl:1";

pub fn assert_open(lab: &Lab, port: u16) {
    let _listener = lab.host("client").listen((CLIENT6, port)).unwrap();
    lab.host("remote").connect((CLIENT6, port)).unwrap();
}

fn pcp_opens_a_pinhole_that_outlasts_the_daemon(mode: &str) {
    let lab = start_on(mode, Topology::firewall6());
    let (home, map) = (lab.gateway("home"), format!("map -6 tcp 8000 {NONCE}"));
    assert_closed(&lab, 8000);
    assert_eq!(pcp(&lab, &map)["external"], format!("[{CLIENT6}]:8000"));
    assert_bulk_passes(&lab, mode, "remote", "client", (CLIENT6, 8000));
    assert_closed(&lab, 8001);
    attempt(&lab, "map -6 tcp 22").assert_refused(1, &["NOT_AUTHORIZED"]);
    home.kill().unwrap();
    assert_open(&lab, 8000);
    home.start().unwrap();
    assert_open(&lab, 8000);
    pcp(&lab, &format!("{map} --delete"));
    assert_closed(&lab, 8000);

    let udp = |port| lab.host("remote").udp((REMOTE6, port)).unwrap();
    let (admitted, stranger) = (udp(53), udp(54));
    pcp(&lab, &format!("map -6 udp 7000 --filter [{REMOTE6}]:53"));
    assert_eq!(
        pcp(&lab, &format!("peer -6 udp 7001 [{REMOTE6}]:53"))["external"],
        format!("[{CLIENT6}]:7001")
    );
    for port in [7000, 7001] {
        let inside = lab.host("client").udp((CLIENT6, port)).unwrap();
        assert_not_delivered(&stranger, (CLIENT6, port), &inside);
        round_trip(&admitted, (CLIENT6, port), &inside);
    }
    round_trip(&lab.host("client").udp((CLIENT6, 7002)).unwrap(), (REMOTE6, 53), &admitted);
    home.output(&["forget", &CLIENT6.to_string()]).unwrap();
    for port in [7000, 7001, 7002] {
        assert_not_delivered(&admitted, (CLIENT6, port), &lab.host("client").udp((CLIENT6, port)).unwrap());
    }
}

/// `upnpc -6`, spared the search. It exits with an error after some faults, so only its words count.
pub fn upnpc6(lab: &Lab, arguments: &str) -> String {
    let url = format!("http://[{HOME_LAN6}]:5000/igd.xml");
    Outcome::of(lab.host("client").command("upnpc").args(["-6", "-i", "-u", &url]).args(arguments.split(' ')))
        .stdout
}

pub fn unique_id(added: &str) -> &str {
    added.split_once("ID = ").and_then(|(_, rest)| rest.split_whitespace().next()).expect(added)
}

fn upnpc_opens_checks_and_closes_a_pinhole(mode: &str) {
    let lab = start_on(mode, Topology::firewall6());
    assert_contains(&upnpc6(&lab, "-S"), &["FirewallEnabled: 1 & Inbound Pinhole Allowed: 1"]);
    let added = upnpc(&lab, &format!("-6 -m eth0 -A {REMOTE6} 0 {CLIENT6} 8000 TCP 600"));
    let id = unique_id(&added);
    assert_contains(&upnpc6(&lab, &format!("-C {id}")), &["709"]);
    assert_bulk_passes(&lab, mode, "remote", "client", (CLIENT6, 8000));
    assert_closed(&lab, 8001);
    lab.gateway("home").restart().unwrap();
    assert_contains(&upnpc6(&lab, &format!("-C {id}")), &["Yes"]);
    let counted = upnpc6(&lab, &format!("-K {id}"));
    let packets = counted.split_whitespace().rev().find_map(|word| word.parse::<u32>().ok());
    assert!(packets > Some(1000), "{counted}");
    upnpc6(&lab, &format!("-U {id} 5000"));
    assert!(lab.gateway("home").mappings().unwrap()[0]["expires_in"].as_u64() > Some(4000));
    assert_contains(&upnpc6(&lab, &format!("-G {REMOTE6} 0 {CLIENT6} 8000 6")), &["7440"]);
    assert_contains(&upnpc6(&lab, &format!("-A empty 0 {HOME_LAN6} 8000 TCP 600")), &["606"]);
    upnpc6(&lab, &format!("-D {id}"));
    assert_closed(&lab, 8000);
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    assert_tcp_open(&lab, 8080, 8000);
}

#[test]
fn ipv6_searches_are_answered_on_the_lan_alone_with_a_global_address() {
    let lab = start(Topology::firewall6());
    let search = |host: &str, to: Ipv6Addr, patience| {
        let (host, mut answer) = (lab.host(host), [0; 2048]);
        let socket = host.udp((Ipv6Addr::UNSPECIFIED, 0)).unwrap();
        let text = format!("M-SEARCH * HTTP/1.1\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: {SERVICE}\r\n\r\n");
        socket.set_read_timeout(Some(patience)).unwrap();
        socket.send_to(text.as_bytes(), SocketAddrV6::new(to, 1900, 0, host.index("eth0").unwrap())).unwrap();
        socket.recv(&mut answer).map(|len| String::from_utf8_lossy(&answer[..len]).into_owned())
    };
    for to in ["ff02::c".parse().unwrap(), "ff05::c".parse().unwrap(), HOME_LAN6] {
        let answer = search("client", to, gateway::lab::PATIENCE).unwrap();
        assert_contains(&answer, &[&format!("LOCATION: http://[{HOME_LAN6}]:5000/"), SERVICE]);
        assert!(search("remote", to, SILENCE).is_err(), "{to}");
    }
    for address in [HOME_LAN6, PUBLIC6] {
        assert!(lab.host("remote").connect_within((address, 5000), SILENCE).is_err(), "{address}");
    }
}

#[test]
fn async_upnp_client_subscribes_and_opens_a_pinhole_in_strict_mode() {
    let lab = start(Topology::firewall6());
    let mut python = lab.host("client").command("/usr/bin/python3");
    python.env("PYTHONPATH", cached_tool("python").unwrap());
    let outcome = Outcome::of(python.args(["-Bsc", include_str!("python/strict_pinhole.py")]));
    assert!(outcome.code == Some(0) && outcome.stderr.is_empty(), "{}", outcome.stderr);
    assert_open(&lab, 8000);
}

#[test]
fn a_reload_changes_the_firewall_and_turns_it_off_and_on() {
    let lab = start_on("xdp", Topology::firewall6());
    let (home, client, remote) = (lab.gateway("home"), lab.host("client"), lab.host("remote"));
    let pings = || remote.output("ping", &["-c1", "-W0.3", &CLIENT6.to_string()]).is_ok();
    pcp(&lab, "map -6 tcp 8000");
    let listener = remote.listen((REMOTE6, 80)).unwrap();
    let (inside, outside) = (client.connect((REMOTE6, 80)).unwrap(), listener.accept().unwrap().0);
    remote.output("ping", &["-c1", &CLIENT6.to_string()]).unwrap();

    // The new programs are loaded before it turns out that a bridge cannot run XDP.
    run(home.host(), "ip link add bridge up type bridge");
    let refused = home.reconfigure("firewall6.enabled = false\nlan.interfaces = ['lan', 'bridge']");
    assert_contains(&refused.unwrap_err().to_string(), &["bridge has no port"]);
    assert_closed(&lab, 8001);
    home.reconfigure(
        "firewall6 = { enabled = true, ping = false }\nlan.interfaces = ['lan']\nnat.max_sessions = 5000",
    )
    .unwrap();
    assert!(!pings());
    assert_open(&lab, 8000);
    exchange(&outside, &inside, 64 << 10).unwrap();

    home.reconfigure("firewall6.enabled = false").unwrap();
    gateway::lab::wait_for("the pinhole to go", || Ok(home.mappings()?.is_empty())).unwrap();
    assert_closed(&lab, 8000);
    assert!(client.connect((HOME_LAN6, 5000)).is_err());

    home.reconfigure("firewall6.enabled = true").unwrap();
    assert_closed(&lab, 8000);
    unique_id(&upnpc6(&lab, &format!("-A empty 0 {CLIENT6} 8000 TCP 600")));
    assert_bulk_passes(&lab, "xdp", "remote", "client", (CLIENT6, 8000));
    assert_eq!(home.log().matches(" ERROR ").count(), 1, "{}", home.log());
}
