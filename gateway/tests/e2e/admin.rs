//! `[admin]`: the metrics, read by Prometheus's own parser, and the page, in Chromium.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};

use gateway::lab::{CLIENT, HOME_LAN, HOME_WAN, Lab, Namespace, PUBLIC, REMOTE, Topology, wait_for};
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::listings::{HOSTILE, HOSTILE_SHOWN, assert_has, map_described, text};
use crate::support::*;

pub const LOCAL: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 9470);
const MARKUP: &str = "<img src=x onerror=alert(1)></td><script>alert(2)</script>\"} 1";

/// The whole response; empty if the server hangs up.
pub fn request(host: &Namespace, server: impl Into<SocketAddr>, line: &str, name: &str) -> String {
    let (mut stream, mut response) = (host.connect(server).unwrap(), String::new());
    let _ = write!(stream, "{line} HTTP/1.1\r\nHost: {name}\r\nConnection: close\r\n\r\n");
    let _ = stream.read_to_string(&mut response);
    response
}

fn scrape(host: &Namespace) -> Value {
    let arguments = ["-c", include_str!("python/metrics.py"), "http://127.0.0.1:9470/metrics"];
    serde_json::from_str(&host.output("/usr/bin/python3", &arguments).unwrap()).unwrap()
}

#[test]
fn metrics_agree_with_the_status_and_hold_no_strangers_text() {
    let topology = Topology::home().route("remote", "192.168.1.0/24", PUBLIC);
    let lab = start(topology.config("home", "[admin]\n[lan]\ninterfaces = ['lan', 'a\"\\b']"));
    let home = lab.gateway("home");
    let foreign = "portgate_dropped_packets_total reason=foreign_destination";
    assert_eq!(scrape(home.host())[foreign], 0);
    map_described(&lab, "3075", &format!("{MARKUP}{HOSTILE}")).unwrap();
    map_described(&lab, "80", "").unwrap_err();
    let (service, peer) =
        (lab.host("client").udp((CLIENT, 3074)).unwrap(), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    peer.send_to(b"x", (CLIENT, 3074)).unwrap();
    round_trip(&peer, (PUBLIC, 3075), &service);

    let (metrics, status) = (scrape(home.host()), home.status().unwrap());
    assert_has(
        &metrics,
        &json!({
            foreign: 1,
            "portgate_mappings source=upnp": 1,
            "portgate_mappings source=pcp": 0,
            "portgate_sessions": 1,
            "portgate_absent_interfaces": 1,
            "portgate_interface_info hook=tc interface=a\"\\b": 1,
            "portgate_upstream_state state=not_needed": 1,
            "portgate_refusals_total reason=policy service=upnp": 1,
            "portgate_requests_total service=upnp": status["requests"]["upnp"],
            "portgate_translated_packets_total hook=tc": status["packets"]["tc"],
        }),
    );
    let manual = include_str!("../../../docs/guide/monitoring.md");
    for series in metrics.as_object().unwrap().keys() {
        assert!(series.starts_with("portgate_") && !series.contains("alert"), "{series}");
        assert_contains(manual, &[&format!("`{}`", series.split(' ').next().unwrap())]);
    }
}

#[test]
fn the_server_is_off_by_default_read_only_and_closed_to_the_wan() {
    let lab = start(Topology::home());
    let (home, client, remote) = (lab.gateway("home"), lab.host("client"), lab.host("remote"));
    assert!(home.host().connect(LOCAL).is_err());
    home.reconfigure("admin = { listen = '0.0.0.0:9470', names = ['Router.lan'] }").unwrap();
    let long = format!("GET /{}", "x".repeat(20_000));
    for (line, name, status) in [
        ("GET /", "192.168.1.1:9470", "200"),
        ("GET /status.json", "router.LAN:9470", "200"),
        ("HEAD /", "[::1]", "200"),
        ("GET /mappings.json?search=%ff%+%", "localhost", "200"),
        ("GET /hosts.json?sort=rate", "localhost", "200"),
        ("GET /hosts.json?sort=colour", "localhost", "400"),
        ("GET /hosts.json", "rebound.example", "403"),
        ("GET /metrics", "rebound.example", "200"),
        ("GET /mappings.json", "rebound.example", "403"),
        ("POST /mappings.json", "localhost", "405"),
        ("GET /../portgate.toml", "localhost", "404"),
        ("nonsense", "localhost", "400"),
    ] {
        let response = request(client, (HOME_LAN, 9470), line, name);
        assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{line}: {response}");
    }
    assert!(!request(client, (HOME_LAN, 9470), &long, "localhost").contains("Try /"));
    assert_eq!(request(remote, (PUBLIC, 9470), "GET /metrics", "localhost"), "");
    assert_eq!(home.count("/refusals/web/from_wan").unwrap(), 1);
    let _idle = Vec::from_iter((0..70).map(|_| client.connect((HOME_LAN, 9470)).unwrap()));
    assert_contains(&request(home.host(), LOCAL, "GET /metrics", "localhost"), &["# EOF"]);

    let _rival = home.host().listen((HOME_LAN, 9471)).unwrap();
    let refusal = home.reconfigure(&format!("admin.listen = '{HOME_LAN}:9471'")).unwrap_err();
    assert_contains(&refusal.to_string(), &["admin.listen", "old configuration stays"]);
    home.reconfigure(&format!("admin.listen = '{PUBLIC}:9470'")).unwrap();
    assert_contains(&request(remote, (PUBLIC, 9470), "GET /metrics", "localhost"), &["# EOF"]);
    assert!(home.host().connect(LOCAL).is_err());
}

/// Sends until the page has drawn traffic in both directions, and drops.
fn assert_plots_move(lab: &Lab, browser: &mut Browser) {
    let (service, peer) =
        (lab.host("client").udp((CLIENT, 3074)).unwrap(), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    let neighbour = lab.host("carrier").udp((Ipv4Addr::UNSPECIFIED, 0)).unwrap();
    lab.host("carrier")
        .output("ip", &["route", "add", "192.168.1.0/24", "via", &HOME_WAN.to_string()])
        .unwrap();
    let risen = "[...document.querySelectorAll('polyline')].filter((line) => [...line.points].some(({ y }) => y < 1))";
    wait_for("three lines to rise", || {
        round_trip(&peer, (PUBLIC, 3075), &service);
        neighbour.send_to(b"x", (CLIENT, 9))?;
        Ok(browser.evaluate(&format!("{risen}.length")) == 3)
    })
    .unwrap();
}

#[test]
fn the_page_shows_the_chain_searches_plots_and_keeps_text_as_text() {
    let lab = start(Topology::cascade().config("home", "[admin]"));
    let home = lab.gateway("home");
    map_described(&lab, "3075", "Game console").unwrap();
    map_described(&lab, "3076", MARKUP).unwrap();
    map_described(&lab, "3077", HOSTILE).unwrap();
    map_described(&lab, "3078", &"W".repeat(1000)).unwrap();
    let mut browser = Browser::open(home.host(), "http://127.0.0.1:9470/");
    browser.wait_for_text("#matches", "4 mappings");
    browser.wait_for_text("#health", "Running");
    assert_contains(&browser.text("#chain"), &["Next NAT", &HOME_WAN.to_string(), &PUBLIC.to_string()]);
    assert_contains(&browser.text("#mappings"), &[MARKUP, HOSTILE_SHOWN, &format!("{PUBLIC}:3075")]);
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main script').length"), 0);
    assert_plots_move(&lab, &mut browser);
    browser.wait_for_text("#drops", "foreign_destination");
    browser.wait_for_text("#hosts", &CLIENT.to_string());
    browser.wait_for_text("#hosts", &format!("{HOME_WAN} (this gateway)"));
    browser.evaluate("const order = document.querySelector('#order'); order.value = 'host'; order.dispatchEvent(new Event('change'))");
    browser.wait_for_text("#hosts tr", &HOME_WAN.to_string());
    for (width, scheme) in [(360, "light"), (768, "dark"), (1024, "dark"), (1280, "light")] {
        browser.resize(width, scheme);
        let overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth";
        assert_eq!(browser.evaluate(overflow), 0, "at {width} pixels");
    }

    browser.evaluate("document.querySelector('#search').focus()");
    browser.call("Input.insertText", json!({"text": "UDP 游戏"}));
    browser.wait_for_text("#matches", "1 mapping");
    assert_contains(&browser.text("#mappings"), &[":3077"]);
    text(home, "mappings delete udp 3077");
    browser.wait_for_text("#matches", "No mapping matches");
    for event in &browser.events {
        let complains = ["Log.entryAdded", "Runtime.exceptionThrown"].iter().any(|it| event["method"] == *it);
        let url = event["params"]["request"]["url"].as_str();
        assert!(!complains && url.is_none_or(|url| url.starts_with("http://127.0.0.1:9470/")), "{event}");
    }

    home.stop().unwrap();
    browser.wait_for_text("#problems", "does not answer");
    home.start().unwrap();
    browser.wait_for_text("#health", "Running");
}
