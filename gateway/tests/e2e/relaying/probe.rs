//! `portgate probe`, with no privilege and no daemon.

use std::io::Write;
use std::net::TcpStream;
use std::thread;

use gateway::lab::{
    BEHIND_ROUTER, HOME_LAN, Lab, Miniupnpd, Namespace, PATIENCE, PUBLIC, REMOTE, ROUTER_LAN, Topology,
};
use serde_json::{Value, json};

use super::{redirected, serve};
use crate::nat_stun::stun_server;
use crate::support::*;

fn probe(host: &Namespace, arguments: &[&str], code: i32) -> Value {
    let outcome = Outcome::of(unprivileged(host).args(["probe", "--json"]).args(arguments));
    assert_eq!(outcome.code, Some(code), "{outcome:#?}");
    serde_json::from_str(&outcome.stdout).unwrap()
}

/// Which of PCP, NAT-PMP and UPnP answer, the public address, and whether a NAT lies beyond.
fn summary(found: &Value) -> Value {
    let answers = ["pcp", "natpmp", "upnp"].map(|it| found[it]["answers"].clone());
    json!([answers, found["public_address"], found["further_nat"]])
}

/// No portgate runs, and `router` serves nothing yet.
fn bare_lab() -> Lab {
    Topology::upnp_router().router("router").router("home").build(PORTGATE).unwrap()
}

#[test]
fn probe_tells_what_miniupnpd_serves_and_leaves_no_mapping() {
    let lab = bare_lab();
    let (host, public) = (lab.host("home"), Miniupnpd::REPORTED);
    assert_eq!(summary(&probe(host, &[], 1)), json!([[false, false, false], null, null]));
    for (extra, answers) in [("", [true; 3]), (Miniupnpd::UPNP_ALONE, [false, false, true])] {
        let _server = serve(&lab, extra);
        let found = probe(host, &[], 0);
        assert_eq!(summary(&found), json!([answers, public, false]));
        assert_eq!((&found["router"], &found["address"]), (&json!(ROUTER_LAN), &json!(BEHIND_ROUTER)));
        assert_eq!(redirected(&lab), 0);
        let text = Outcome::of(unprivileged(host).arg("probe")).stdout;
        assert_contains(
            &text,
            &["answers as WANIPConnection:", "public address  11.0.0.1", "none in the way"],
        );
    }
}

#[test]
fn probe_sees_a_further_nat_by_pcp_alone_and_deletes_its_mapping() {
    let config = "upstream.mode = 'off'\nupnp.enabled = false\npcp.natpmp = false";
    let lab = launch(Topology::upnp_router().config("home", config));
    let found = probe(lab.host("client"), &["--router", &HOME_LAN.to_string()], 0);
    assert_eq!(summary(&found), json!([[true, false, false], null, true]));
    assert_eq!(found["router_external_address"], json!(BEHIND_ROUTER));
    assert_eq!(lab.gateway("home").count("/mappings").unwrap(), 0);
    // A gateway that relays opens ports on the outermost address.
    lab.gateway("home").reconfigure("upstream.mode = 'auto'").unwrap();
    lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();
    assert_eq!(summary(&probe(lab.host("client"), &[], 0)), json!([[true, false, false], PUBLIC, false]));
    assert_eq!(
        (lab.gateway("home").count("/mappings").unwrap(), lab.gateway("router").count("/mappings").unwrap()),
        (0, 0)
    );
}

#[test]
fn probe_asks_for_a_router_where_there_is_none() {
    let outcome = Outcome::of(unprivileged(&Namespace::new().unwrap()).arg("probe"));
    outcome.assert_refused(1, &["no IPv4 default router", "--router"]);
}

/// `router` answers one search with this LOCATION, and gives the first connection to its port 80 to `answer`.
fn probe_below_mock(lab: &Lab, location: &str, answer: fn(TcpStream)) {
    let (ssdp, http) = (
        lab.host("router").udp((ROUTER_LAN, 1900)).unwrap(),
        lab.host("router").listen((ROUTER_LAN, 80)).unwrap(),
    );
    let found = format!(
        "HTTP/1.1 200 OK\r\nST: urn:schemas-upnp-org:device:InternetGatewayDevice:1\r\nLOCATION: {location}\r\n\r\n"
    );
    thread::spawn(move || {
        ssdp.send_to(found.as_bytes(), ssdp.recv_from(&mut [0; 2048])?.1)?;
        http.accept().map(|(stream, _)| answer(stream))
    });
    assert_eq!(probe(lab.host("home"), &[], 1)["upnp"]["answers"], false);
}

#[test]
fn a_description_that_never_ends_is_given_up() {
    let endless = |mut stream: TcpStream| {
        let _ = stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n<root>");
        (0..100_000).take_while(|_| stream.write_all(&[b' '; 4096]).is_ok()).for_each(drop);
    };
    let stalled = |_stream: TcpStream| thread::sleep(10 * PATIENCE);
    for answer in [endless, stalled] {
        probe_below_mock(&bare_lab(), "http://192.168.0.1/d.xml", answer);
    }
}

#[test]
fn a_description_on_another_host_is_not_fetched() {
    let lab = bare_lab();
    lab.host("router").add_address("lan", "192.168.0.9/24").unwrap();
    let elsewhere = lab.host("router").listen(([192, 168, 0, 9], 80)).unwrap();
    probe_below_mock(&lab, "http://192.168.0.9/d.xml", drop);
    elsewhere.set_nonblocking(true).unwrap();
    assert!(elsewhere.accept().is_err());
}

#[test]
fn a_stun_server_shows_a_further_nat_that_the_router_hides() {
    let lab = bare_lab();
    let (_server, _coturn) = (serve(&lab, ""), stun_server(lab.host("remote")));
    // miniupnpd claims another address than the one that its packets have.
    let found = probe(lab.host("home"), &["--stun", &REMOTE.to_string()], 0);
    assert_eq!(summary(&found), json!([[true, true, true], PUBLIC, true]));
    let found = probe(lab.host("home"), &["--stun", &format!("{REMOTE}:9")], 0);
    assert_eq!(found["public_address"], json!(Miniupnpd::REPORTED));
    assert_contains(found["stun"]["error"].as_str().unwrap(), &["cannot be reached"]);
}
