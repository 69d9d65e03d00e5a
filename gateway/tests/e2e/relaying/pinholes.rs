//! Pinholes open on the next IPv6 firewall too.

use std::net::Ipv6Addr;

use gateway::lab::{CLIENT6, Lab, PUBLIC6, REMOTE6, Topology, wait_for};

use super::await_connection;
use crate::doctor::await_trouble;
use crate::firewall6::assert_closed;
use crate::pcp_command::lose_state;
use crate::pcp6::{NONCE, attempt, pcp};
use crate::pinholes::{assert_open, unique_id, upnpc6};
use crate::support::*;

const HOME_WAN6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 2);
const TRUST: &str = "pcp.third_party = ['2001:db8:2::2/128']";

/// `client`, `home`, `router`, `remote`, with a firewall on both gateways.
fn two_firewalls(config: &str, state: &str) -> Lab {
    two_firewalls_by("fe80::1", config, state)
}

/// `router` is the address that the default route of `home` names.
fn two_firewalls_by(router: &str, config: &str, state: &str) -> Lab {
    let topology = Topology::firewall6()
        .unplug("home", "wan")
        .unroute("home")
        .plug("access", "home", "wan", &["192.168.0.2/24", &format!("{HOME_WAN6}/64")])
        .plug("access", "router", "lan", &["192.168.0.1/24", "2001:db8:2::1/64", "fe80::1/64"])
        .plug("internet", "router", "wan", &["203.0.113.1/24", &format!("{PUBLIC6}/64")])
        .route("router", "::/0", REMOTE6)
        .route("router", "2001:db8:1::/48", HOME_WAN6)
        .gateway("router", "wan", &["lan"])
        .config("router", &format!("firewall6.enabled = true\n{config}"));
    let lab = launch(topology);
    run(lab.host("home"), &format!("ip -6 route add default via {router} dev wan"));
    await_state(&lab, state);
    lab
}

fn await_state(lab: &Lab, state: &str) {
    wait_for(state, || Ok(lab.gateway("home").status()?["upstream"]["firewall6"]["state"] == state)).unwrap();
}

/// The pinholes that the router has for `client`.
fn above(lab: &Lab) -> usize {
    let is_clients =
        |it: &&serde_json::Value| it["internal"].as_str().unwrap().contains(&CLIENT6.to_string());
    lab.gateway("router").mappings().unwrap().iter().filter(is_clients).count()
}

in_modes!(a_pinhole_opens_both_firewalls_and_outlasts_the_loss_of_either: link_local = "fe80::1", global = "2001:db8:2::1");

fn a_pinhole_opens_both_firewalls_and_outlasts_the_loss_of_either(router: &str) {
    let lab = two_firewalls_by(router, TRUST, "relaying");
    let map = format!("map -6 tcp 8000 {NONCE}");
    assert_eq!(pcp(&lab, &map)["external"], format!("[{CLIENT6}]:8000"));
    assert_open(&lab, 8000);
    lab.gateway("home").restart().unwrap();
    await_state(&lab, "relaying");
    wait_for("the epoch to age", || Ok(lab.gateway("router").count("/epoch")? >= 7)).unwrap();
    lose_state(lab.gateway("router"));
    let listener = lab.host("client").listen((CLIENT6, 8000)).unwrap();
    await_connection(&lab, (CLIENT6, 8000).into());
    drop(listener);
    pcp(&lab, &format!("{map} --delete"));
    assert_eq!(above(&lab), 0);
    assert_closed(&lab, 8000);
}

#[test]
fn the_pinholes_of_one_port_share_one_above_until_the_last_has_gone() {
    let lab = two_firewalls(TRUST, "relaying");
    let added = ["2001:db8:e::77".to_owned(), REMOTE6.to_string()]
        .map(|peer| upnpc6(&lab, &format!("-A {peer} 0 {CLIENT6} 8000 TCP 600")));
    assert_eq!(above(&lab), 1);
    upnpc6(&lab, &format!("-D {}", unique_id(&added[0])));
    assert_open(&lab, 8000);
    upnpc6(&lab, &format!("-D {}", unique_id(&added[1])));
    assert_eq!(above(&lab), 0);
}

#[test]
fn a_pinhole_asked_for_by_upnp_and_by_pcp_stays_open_above_until_both_have_ended() {
    let lab = two_firewalls(TRUST, "relaying");
    let map = format!("map -6 tcp 8000 {NONCE}");
    pcp(&lab, &map);
    let added = upnpc6(&lab, &format!("-A empty 0 {CLIENT6} 8000 TCP 600"));
    pcp(&lab, &format!("{map} --delete"));
    assert_open(&lab, 8000);
    upnpc6(&lab, &format!("-D {}", unique_id(&added)));
    assert_eq!(above(&lab), 0);
}

#[test]
fn a_port_that_the_next_firewall_forbids_is_refused_here() {
    let rules = "policy.rules = ['deny 8000 ::/0 8000', 'allow 1024-65535 ::/0 1024-65535']";
    let lab = two_firewalls(&format!("{TRUST}\n{rules}"), "relaying");
    attempt(&lab, "map -6 tcp 8000").assert_refused(1, &["NOT_AUTHORIZED"]);
    assert_eq!(lab.gateway("home").count("/pinholes").unwrap(), 0);
    pcp(&lab, "map -6 tcp 8001");
    assert_open(&lab, 8001);
}

#[test]
fn a_router_that_does_not_trust_the_gateway_costs_no_pinhole_here() {
    let lab = two_firewalls("", "refused");
    pcp(&lab, "map -6 tcp 8000");
    await_trouble(
        lab.gateway("home"),
        "warning upstream: the IPv6 router at fe80::1 serves PCP, but will not",
    );
    lab.gateway("router").reconfigure(TRUST).unwrap();
    let _listener = lab.host("client").listen((CLIENT6, 8000)).unwrap();
    lab.gateway("home").reload().unwrap();
    await_connection(&lab, (CLIENT6, 8000).into());
}

#[test]
fn a_reload_that_turns_the_firewall_or_relaying_off_closes_the_pinholes_above() {
    for off in ["firewall6.enabled = false", "upstream.mode = 'off'"] {
        let lab = two_firewalls(TRUST, "relaying");
        pcp(&lab, "map -6 tcp 8000");
        lab.gateway("home").reconfigure(off).unwrap();
        wait_for("the deletes", || Ok(lab.gateway("router").count("/pinholes")? == 0)).unwrap();
    }
}
