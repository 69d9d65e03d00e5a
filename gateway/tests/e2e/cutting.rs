//! `sessions delete`, and what `forget` says of the sessions that it leaves.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::thread::sleep;
use std::time::Duration;

use gateway::lab::{CLIENT, Gateway, PUBLIC, REMOTE, REMOTE6, Topology, embedded, exchange};
use serde_json::{Value, json};

use crate::listings::{run, text};
use crate::support::*;

on_every_path!(a_visitor_is_cut_for_good_and_may_call_again);

fn delete(gateway: &Gateway, filters: &str) -> Value {
    serde_json::from_str(&text(gateway, &format!("sessions delete --json {filters}"))).unwrap()
}

#[track_caller]
fn assert_cut((one, other): &(TcpStream, TcpStream)) {
    assert_eq!([passes(one, other), passes(other, one), passes(one, other)], [false; 3]);
}

fn a_visitor_is_cut_for_good_and_may_call_again(mode: &str) {
    let config = format!(
        "nat.tcp_closing_timeout = 1\n[[forward]]\nprotocol = 'tcp'\nexternal_port = 2222\ninternal = '{CLIENT}:22'"
    );
    let lab = start_on(mode, Topology::home().config("home", &config));
    let home = lab.gateway("home");
    let visit = || connect_busy(&lab, ("remote", (PUBLIC, 2222).into()), ("client", 22));
    let (stranger, friend) = (visit(), visit());
    for address in [CLIENT, REMOTE] {
        let said = text(home, &format!("forget {address}"));
        assert_contains(&said, &["still has 2 sessions", &format!("sessions delete --host {address}")]);
        assert!(!said.contains("forgot"), "{said}");
    }

    let port = stranger.0.local_addr().unwrap().port();
    assert_eq!(text(home, &format!("sessions delete --host {REMOTE} --port {port}")), "deleted 1 session\n");
    assert_cut(&stranger);
    // The gateway must remember the connection for longer than one that has closed.
    sleep(Duration::from_secs(2));
    assert_cut(&stranger);
    assert!(!text(home, "sessions").contains(&format!("{REMOTE}:{port}")));
    exchange(&friend.0, &friend.1, 1 << 16).unwrap();
    let again = visit();

    assert_eq!(delete(home, "--source static")["deleted"], 2);
    assert_cut(&friend);
    assert_cut(&again);
    assert_contains(&text(home, &format!("forget {CLIENT}")), &["forgot"]);
}

#[test]
fn only_what_is_named_is_cut_in_every_table() {
    let lab = start(Topology::firewall6().config("home", "[nat64]"));
    let home = lab.gateway("home");
    let [ipv4, ipv6, nat64] = [IpAddr::from(REMOTE), REMOTE6.into(), embedded(REMOTE).into()]
        .map(|server| connect_busy(&lab, ("client", SocketAddr::new(server, 80)), ("remote", 80)));
    let own = connect_busy(&lab, ("home", (REMOTE, 81).into()), ("remote", 81));
    text(home, &format!("mappings add tcp 2222 {CLIENT}:22"));
    let (inside, outside) = (
        lab.host("client").udp((Ipv4Addr::UNSPECIFIED, 0)).unwrap(),
        lab.host("remote").udp((REMOTE, 53)).unwrap(),
    );
    confirm(&inside, (REMOTE, 53), &outside);

    run(home, "sessions delete").assert_refused(2, &["--all"]);
    run(home, "sessions delete --json").assert_refused(2, &["--all"]);
    run(home, "sessions delete --all --port 80").assert_refused(2, &["--all", "--port"]);
    run(home, "sessions --port 9 delete --all").assert_refused(2, &["behind `delete`"]);
    run(home, "sessions delete --host nobody").assert_refused(2, &["nobody"]);
    assert_eq!(delete(home, "--port 9"), json!({"deleted": 0, "own": 0}));

    assert_eq!(delete(home, &format!("--host {REMOTE6}"))["deleted"], 1);
    assert_cut(&ipv6);
    exchange(&nat64.0, &nat64.1, 1 << 16).unwrap();
    assert_eq!(
        delete(home, &format!("--host {} --port {}", embedded(REMOTE), nat64.0.local_addr().unwrap().port()))
            ["deleted"],
        1
    );
    assert_cut(&nat64);
    exchange(&ipv4.0, &ipv4.1, 1 << 16).unwrap();

    assert_contains(
        &text(home, "sessions delete --all"),
        &["deleted 2 sessions", "left 1 session of the gateway's own"],
    );
    assert_cut(&ipv4);
    exchange(&own.0, &own.1, 1 << 16).unwrap();
    assert_eq!(home.mappings().unwrap().len(), 1);
    confirm(&inside, (REMOTE, 53), &outside);
    connect_busy(&lab, ("client", (REMOTE6, 80).into()), ("remote", 80));
}
