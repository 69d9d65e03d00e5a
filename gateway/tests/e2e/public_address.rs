//! `public_address` and `stun`, behind a one-to-one NAT that nftables makes, and with coturn as the STUN server.

use std::net::{Ipv4Addr, SocketAddr};

use gateway::lab::{
    CLIENT, Gateway, HOME_LAN, HOME_WAN, LTE_ROUTER, Lab, Namespace, PUBLIC, REMOTE, Topology, exchange,
    wait_for,
};
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::doctor::{assert_finds, await_trouble};
use crate::nat_stun::stun_server;
use crate::pcp_command::{Kept, external, granted};
use crate::support::*;
use crate::upnp_connection::{EVENTS, Subscriber};

const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
const NEXT: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);
const UNPROVEN: &str = "an address, not proof of an open port";

on_every_path!(every_protocol_is_told_the_configured_address_and_hairpins_to_it_work);

/// The cascade, not yet started, with a carrier that serves no protocol and has no hairpins.
fn behind_one_to_one(config: &str) -> Lab {
    let topology = Topology::cascade().router("carrier").lan_host("neighbour", NEIGHBOUR);
    let lab = topology.config("home", config).build(PORTGATE).unwrap();
    lab.host("home").hide_kernel_btf().unwrap();
    lab.host("carrier").add_address("wan", &format!("{NEXT}/24")).unwrap();
    translate(lab.host("carrier"), "wan", HOME_WAN, PUBLIC);
    lab
}

/// Stateless, so that a change holds from the next packet on.
fn translate(router: &Namespace, wan: &str, inside: Ipv4Addr, outside: Ipv4Addr) {
    let rules = format!(
        "flush ruleset
        table ip whole {{
            chain in {{ type filter hook prerouting priority raw; iifname {wan} ip daddr {outside} ip daddr set {inside}; }}
            chain out {{ type filter hook postrouting priority raw; oifname {wan} ip saddr {inside} ip saddr set {outside}; }}
        }}"
    );
    router.output("nft", &[&rules]).unwrap();
}

fn natpmpc(lab: &Lab, arguments: &str) -> String {
    run(lab.host("client"), format!("natpmpc -g {HOME_LAN} {arguments}").trim_end())
}

/// A connection to `at` reaches this port of `client`. Returns the source that `client` saw.
#[track_caller]
fn reach(lab: &Lab, caller: &str, at: (Ipv4Addr, u16), internal_port: u16) -> SocketAddr {
    let listener = lab.host("client").listen((CLIENT, internal_port)).unwrap();
    let outside = lab.host(caller).connect(at).unwrap();
    let (inside, source) = listener.accept().unwrap();
    exchange(&outside, &inside, 256 << 10).unwrap();
    source
}

fn await_status(gateway: &Gateway, pointer: &str, value: impl Into<Value>) {
    let value = value.into();
    wait_for(&format!("{pointer} to be {value}"), || Ok(gateway.status()?.pointer(pointer) == Some(&value)))
        .unwrap();
}

fn every_protocol_is_told_the_configured_address_and_hairpins_to_it_work(mode: &str) {
    let lab = behind_one_to_one(&format!(
        "datapath.mode = '{mode}'
        wan.public_address = '{PUBLIC}'
        nat.filtering = 'endpoint-independent'
        forward = [{{ protocol = 'tcp', external_port = '7000-7100', internal = '{CLIENT}' }}]"
    ));
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    home.start().unwrap();
    assert_contains(
        &upnpc(&lab, &format!("-a {CLIENT} 8000 9000 TCP")),
        &[&format!("ExternalIPAddress = {PUBLIC}")],
    );
    assert_contains(&natpmpc(&lab, "-a 9001 8001 tcp 600"), &[&format!("Public IP address : {PUBLIC}")]);
    assert_eq!(external(&granted(client, "map tcp 8002 --external-port 9002")), (PUBLIC, 9002).into());
    for (public, internal) in [(9000, 8000), (9001, 8001), (9002, 8002), (7050, 7050)] {
        assert_eq!(reach(&lab, "remote", (PUBLIC, public), internal).ip(), REMOTE);
        assert_eq!(reach(&lab, "neighbour", (PUBLIC, public), internal).ip(), PUBLIC);
        assert_eq!(reach(&lab, "neighbour", (HOME_WAN, public), internal).ip(), HOME_WAN);
    }
    let is_public = |it: &Value| it["public"].as_str().unwrap().starts_with(&format!("{PUBLIC}:"));
    assert_eq!(home.mappings().unwrap().iter().filter(|it| is_public(it)).count(), 4);

    // Two hosts that have learnt their endpoints from a remote one meet at those, with no mapping asked for.
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    let (one, other) =
        (client.udp((CLIENT, 4000)).unwrap(), lab.host("neighbour").udp((NEIGHBOUR, 4000)).unwrap());
    let [at_one, at_other] = [&one, &other].map(|inside| deliver(inside, (REMOTE, 7000), &outside));
    for _ in 0..3 {
        assert_eq!(round_trip(&one, at_other, &other), at_one);
    }
    assert_eq!(external(&granted(client, &format!("peer udp 4000 {REMOTE}:7000"))), at_one);

    // The kernel needs no daemon for any of it.
    home.stop().unwrap();
    assert_eq!(reach(&lab, "neighbour", (PUBLIC, 9000), 8000).ip(), PUBLIC);
}

#[test]
fn a_hairpin_to_the_configured_address_reaches_the_dmz_host() {
    let lab = behind_one_to_one(&format!("wan.public_address = '{PUBLIC}'"));
    let home = lab.gateway("home");
    home.start().unwrap();
    home.output(&["mappings", "add", "all", &CLIENT.to_string()]).unwrap();
    assert_eq!(reach(&lab, "remote", (PUBLIC, 8443), 8443).ip(), REMOTE);
    assert_eq!(reach(&lab, "neighbour", (PUBLIC, 8443), 8443).ip(), PUBLIC);
}

#[test]
fn a_reload_changes_the_address_and_each_report_says_that_it_proves_nothing() {
    let lab = behind_one_to_one(&format!("wan.public_address = '{PUBLIC}'\n[admin]"));
    let home = lab.gateway("home");
    let unproven =
        format!("note public: the public address is {PUBLIC} (configured): {UNPROVEN} -> *{HOME_WAN}");
    assert_finds(home, &["fault daemon", &unproven]);
    home.start().unwrap();
    await_trouble(home, UNPROVEN);
    assert_eq!(home.status().unwrap()["public_source"], "configuration");
    let (status, doctor) = (home.output(&["status"]).unwrap(), home.output(&["doctor"]).unwrap());
    assert_contains(&status, &[&format!("configured: {UNPROVEN}")]);
    assert!(!status.contains("NOT public") && !doctor.contains("not public"), "{status}{doctor}");
    let mut browser = Browser::open(home.host(), "http://127.0.0.1:9470/");
    browser.wait_for_text("#health", "Running");
    assert_contains(
        &browser.text("#chain"),
        &["no proof of an open port", &PUBLIC.to_string(), "configured"],
    );
    assert_eq!(browser.text("#problems"), "");
    drop(browser);

    home.output(&["mappings", "add", "tcp", "9000", &format!("{CLIENT}:8000")]).unwrap();
    home.reconfigure(&format!("wan.public_address = '{NEXT}'")).unwrap();
    assert_contains(&natpmpc(&lab, ""), &[&format!("Public IP address : {NEXT}")]);
    reach(&lab, "neighbour", (NEXT, 9000), 8000);
    let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    assert!(
        lab.host("neighbour").connect_within((PUBLIC, 9000), SILENCE).is_err(),
        "the old address is another's"
    );
    home.output(&["mappings", "delete", "tcp", &format!("{NEXT}:9000")]).unwrap();
}

#[test]
fn coturn_tells_the_address_and_a_change_reaches_every_client() {
    let lab = behind_one_to_one(&format!("wan.stun = ['{REMOTE}']"));
    let (home, client, _server) = (lab.gateway("home"), lab.host("client"), stun_server(lab.host("remote")));
    home.start().unwrap();
    home.wait_for_public_address(PUBLIC).unwrap();
    let status = home.status().unwrap();
    let seen = json!([{"server": format!("{REMOTE}:3478"), "address": PUBLIC, "port_changed": false, "error": null}]);
    assert_eq!((&status["public_source"], &status["uplinks"][0]["stun"]), (&json!("stun"), &seen));
    assert_contains(&home.output(&["status"]).unwrap(), &[&format!("from STUN: {UNPROVEN}")]);
    upnpc(&lab, &format!("-a {CLIENT} 8000 9000 TCP"));

    // A restart behind the same address is no reason for clients to ask again.
    wait_for("the epoch to advance", || Ok(home.count("/epoch")? >= 3)).unwrap();
    home.restart().unwrap();
    home.wait_for_public_address(PUBLIC).unwrap();
    assert!(home.count("/epoch").unwrap() >= 3);
    reach(&lab, "neighbour", (PUBLIC, 9000), 8000);

    let kept = Kept::start(client, "map tcp 8001 --external-port 9001");
    kept.until("external", format!("{PUBLIC}:9001"));
    let mut subscriber = Subscriber::new(&lab, EVENTS);
    subscriber.wait_for(&format!("ExternalIPAddress={PUBLIC};"));
    let announcements = lab.host("neighbour").udp((Ipv4Addr::new(224, 0, 0, 1), 5350)).unwrap();

    // Nothing on the gateway changes, so only its next turn at the server can show this.
    translate(lab.host("carrier"), "wan", HOME_WAN, NEXT);
    home.wait_for_public_address(NEXT).unwrap();
    subscriber.wait_for(&format!("ExternalIPAddress={NEXT};"));
    kept.until("external", format!("{NEXT}:9001"));
    let mut heard = [0; 64];
    while !(heard.starts_with(&[0, 128, 0, 0]) && heard[8..12] == NEXT.octets()) {
        announcements.recv(&mut heard).expect("NAT-PMP's announcement");
    }
    for caller in ["remote", "neighbour"] {
        reach(&lab, caller, (NEXT, 9000), 8000);
    }

    // The WAN's new address leads to another public one.
    let renumbered = Ipv4Addr::new(100, 64, 0, 3);
    translate(lab.host("carrier"), "wan", renumbered, PUBLIC);
    run(home.host(), "ip -4 address flush dev wan");
    home.host().add_address("wan", &format!("{renumbered}/24")).unwrap();
    home.host().add_route("0.0.0.0/0", gateway::lab::CARRIER_LAN).unwrap();
    kept.until("external", format!("{PUBLIC}:9001"));
    for caller in ["remote", "neighbour"] {
        reach(&lab, caller, (PUBLIC, 9001), 8001);
    }
}

#[test]
fn a_server_that_is_silent_or_has_no_address_is_named_until_one_answers() {
    let lab =
        behind_one_to_one(&format!("wan.stun = ['{REMOTE}:3400', 'stun.example.net', '{REMOTE}:3401']"));
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    for (name, contents) in [("hosts", ""), ("nsswitch.conf", "hosts: files\n")] {
        host.write(&format!("/run/{name}"), contents).unwrap();
        run(host, &format!("mount --no-mtab --bind /run/{name} /etc/{name}"));
    }
    let silent = lab.host("remote").udp((REMOTE, 3400)).unwrap();
    home.start().unwrap();

    // The right answer from the LAN, with the server's address on it, counts for nothing.
    let mut request = [0; 64];
    let (length, source) = silent.recv_from(&mut request).unwrap();
    assert_eq!((length, source.ip()), (20, PUBLIC.into()));
    let answer =
        [b"\x01\x01\x00\x0c", &request[4..20], b"\x00\x01\x00\x08\x00\x01\x00\x09", &NEXT.octets()].concat();
    for scope in ["all", "lan"] {
        host.sysctl(&format!("net/ipv4/conf/{scope}/rp_filter"), "0").unwrap();
    }
    lab.host("neighbour").add_address("lo", &format!("{REMOTE}/32")).unwrap();
    lab.host("neighbour").udp((REMOTE, 3400)).unwrap().send_to(&answer, (HOME_WAN, source.port())).unwrap();
    await_status(home, "/refusals/stun/not_from_wan", 1);

    home.wait_for_public_address(HOME_WAN).unwrap();
    let troubles = [
        format!("the STUN server {REMOTE}:3400 does not answer"),
        "the STUN server stun.example.net:3478 cannot be looked up".to_owned(),
        format!("the STUN server {REMOTE}:3401 cannot be reached"),
    ];
    for trouble in &troubles {
        await_trouble(home, &format!("fault public: {trouble}"));
        assert_contains(&home.output(&["status"]).unwrap(), &[trouble]);
    }
    let kept = Kept::start(lab.host("client"), "map tcp 8001 --external-port 9001");
    kept.until("external", format!("{HOME_WAN}:9001"));

    let _server = stun_server(lab.host("remote"));
    host.write("/run/hosts", &format!("{REMOTE} stun.example.net\n")).unwrap();
    home.reload().unwrap();
    kept.until("external", format!("{PUBLIC}:9001"));
    await_trouble(home, &format!("warning public: {}", troubles[0]));

    home.reconfigure("wan.stun = []").unwrap();
    kept.until("external", format!("{HOME_WAN}:9001"));
    assert_eq!(home.status().unwrap()["uplinks"][0]["stun"], json!([]));
}

#[test]
fn a_nat_that_changes_ports_is_not_taken_for_one_to_one() {
    let lab = behind_one_to_one("");
    let (home, _server) = (lab.gateway("home"), stun_server(lab.host("remote")));
    let rule = format!("meta l4proto udp snat to {PUBLIC}:2000-2999");
    let rules = format!(
        "flush ruleset\ntable ip nat {{ chain out {{ type nat hook postrouting priority 100; {rule}; }}; }}"
    );
    lab.host("carrier").output("nft", &[&rules]).unwrap();
    home.start().unwrap();
    home.reconfigure(&format!("wan.stun = ['{REMOTE}']")).unwrap();
    await_trouble(
        home,
        &format!(
            "warning public: the public address is {PUBLIC} (from STUN), but the next NAT changes ports"
        ),
    );
}

#[test]
fn what_the_next_nat_grants_wins_over_the_configured_address() {
    let lab = start(Topology::cascade().config("home", &format!("wan.public_address = '{NEXT}'")));
    let home = lab.gateway("home");
    assert_eq!(
        external(&granted(lab.host("client"), "map tcp 8000 --external-port 9000")),
        (PUBLIC, 9000).into()
    );
    assert_tcp_open(&lab, 9000, 8000);
    assert_eq!(home.status().unwrap()["public_source"], "upstream");
    assert_contains(&home.output(&["status"]).unwrap(), &[&format!("the configured {NEXT} is NOT used")]);
    await_trouble(home, &format!("warning public: the configured {NEXT} is not used"));
}

#[test]
fn a_standby_asks_by_its_own_link_and_clients_hear_its_address_after_a_failover() {
    let (modem, modem_lan, lte) =
        (Ipv4Addr::new(198, 51, 100, 1), Ipv4Addr::new(192, 168, 8, 1), Ipv4Addr::new(192, 168, 8, 2));
    let topology = Topology::home()
        .lan_host("neighbour", NEIGHBOUR)
        .plug("usb", "home", "lte", &[&format!("{lte}/24")])
        .plug("usb", "modem", "lan", &[&format!("{modem_lan}/24")])
        .plug("mobile", "modem", "wan", &[&format!("{modem}/24")])
        .plug("mobile", "remote", "eth1", &[&format!("{LTE_ROUTER}/24")])
        .route("modem", "0.0.0.0/0", LTE_ROUTER)
        .router("modem")
        .config(
            "home",
            &format!("wan.stun = ['{REMOTE}']\n[[uplink]]\ninterface = 'lte'\nstun = ['{REMOTE}']"),
        );
    let lab = topology.build(PORTGATE).unwrap();
    let (home, _server) = (lab.gateway("home"), stun_server(lab.host("remote")));
    translate(lab.host("modem"), "wan", lte, modem);
    run(home.host(), &format!("ip route add default via {modem_lan} metric 2000"));
    for scope in ["all", "lte"] {
        home.host().sysctl(&format!("net/ipv4/conf/{scope}/rp_filter"), "2").unwrap();
    }
    home.start().unwrap();
    await_status(home, "/uplinks/1/public_address", modem.to_string());
    await_status(home, "/public_source", "interface");
    let kept = Kept::start(lab.host("client"), "map tcp 8000 --external-port 9000");
    kept.until("external", format!("{PUBLIC}:9000"));
    assert_eq!(home.mappings().unwrap()[0]["mirrors"], json!([format!("{modem}:9000")]));
    assert_eq!(reach(&lab, "neighbour", (modem, 9000), 8000).ip(), modem);

    home.host().set_down("wan").unwrap();
    kept.until("external", format!("{modem}:9000"));
    reach(&lab, "remote", (modem, 9000), 8000);
}
