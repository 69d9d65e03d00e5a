//! `mappings` and `sessions`, as an administrator uses them.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use gateway::lab::{
    B4, CLIENT, CLIENT6, ControlPoint, Gateway, HOME_LAN6, HOME_WAN, Lab, PUBLIC, PortMapping, Process,
    REMOTE, REMOTE6, Topology, embedded, wait_for,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// Of the datagram that [`deliver`] sends, from its IP header on.
const DATAGRAM_LEN: u64 = 60;

pub const HOSTILE: &str = "游戏\u{9b}2J\u{202e}gpj\ntcp forged";
pub const HOSTILE_SHOWN: &str = r"游戏\u{9b}2J\u{202e}gpj\ntcp forged";

pub fn run(gateway: &Gateway, command: &str) -> Outcome {
    Outcome::of(&mut gateway.command(&Vec::from_iter(command.split(' '))))
}

#[track_caller]
pub fn text(gateway: &Gateway, command: &str) -> String {
    let outcome = run(gateway, command);
    assert_eq!(outcome.code, Some(0), "{command}: {outcome:#?}");
    println!("$ portgate {command}\n{}", outcome.stdout);
    outcome.stdout
}

#[track_caller]
fn rows(gateway: &Gateway, command: &str) -> Vec<Value> {
    serde_json::from_str(&text(gateway, &format!("{command} --json"))).unwrap()
}

#[track_caller]
pub fn assert_has(row: &Value, fields: &Value) {
    for (name, value) in fields.as_object().unwrap() {
        assert_eq!(row.get(name), Some(value), "{name} of {row}");
    }
}

#[track_caller]
fn assert_only(rows: &[Value], fields: &Value) {
    assert_eq!(rows.len(), 1, "{rows:#?}");
    assert_has(&rows[0], fields);
}

/// Maps a UDP port to the client's port 3074, by UPnP.
pub fn map_described(lab: &Lab, port: &str, description: &str) -> anyhow::Result<()> {
    let mapping = PortMapping { description, ..PortMapping::new("UDP", port.parse()?, 3074) };
    ControlPoint::discover(lab.host("client"), CLIENT)?.add(&mapping)
}

on_both_hooks!(listings_show_the_chain_and_count_every_packet);

fn listings_show_the_chain_and_count_every_packet(mode: &str) {
    let lab = start_on(mode, Topology::cascade());
    let home = lab.gateway("home");
    map_described(&lab, "3075", HOSTILE).unwrap();
    upnpc(&lab, &format!("-e idle -a {CLIENT} 8000 8080 TCP"));
    let (service, peer) =
        (lab.host("client").udp((CLIENT, 3074)).unwrap(), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    (0..20).for_each(|_| _ = round_trip(&peer, (PUBLIC, 3075), &service));
    deliver(&peer, (PUBLIC, 3075), &service);
    let _connection = connect_out(&lab);

    let chain = json!({
        "protocol": "udp", "source": "upnp", "internal": format!("{CLIENT}:3074"),
        "external": format!("{HOME_WAN}:3075"), "public": format!("{PUBLIC}:3075"),
    });
    let (mappings, sessions) = (rows(home, "mappings --protocol UDP"), rows(home, "sessions --port 3075"));
    assert_only(&mappings, &chain);
    assert_only(&mappings, &json!({"packets": 41, "bytes": 41 * DATAGRAM_LEN, "description": HOSTILE}));
    assert_only(&sessions, &chain);
    assert_only(
        &sessions,
        &json!({"remote": format!("{REMOTE}:7000"), "packets_sent": 20, "bytes_received": 21 * DATAGRAM_LEN}),
    );
    assert_only(&rows(home, "mappings --port 7999-8001"), &json!({"packets": 0}));
    let outbound = json!({"protocol": "tcp", "state": "established", "public": null});
    assert_only(&rows(home, "sessions --source implicit --host 192.168.1.0/24"), &outbound);
    for command in
        ["mappings --source pcp,static", "mappings --host 192.168.1.99", "sessions --protocol icmp"]
    {
        assert!(rows(home, command).is_empty(), "{command}");
    }

    let table = text(home, "mappings");
    let [header, first, second] = Vec::from_iter(table.lines())[..] else { panic!("{table}") };
    let column = header.find("DESCRIPTION").unwrap();
    assert_eq!([&first[column..], &second[column..]], [HOSTILE_SHOWN, "idle"]);
    assert_contains(first, &[" 41 ", "2.5 kB"]);
    assert_contains(&text(home, "sessions"), &["established", "1.2 kB", &format!("{PUBLIC}:3075")]);
    assert_contains(&text(home, "status"), &["sent on the WAN"]);
    let printed =
        text(home, "mappings --json") + &text(home, "mappings delete udp 3075 --json") + &home.log();
    assert!(!printed.contains(['\u{9b}', '\u{202e}']), "{printed}");
    assert_contains(&home.log(), &[HOSTILE_SHOWN]);
    assert!(rows(home, "sessions --port 3075").is_empty());
}

#[test]
fn a_mapping_keeps_the_counts_of_its_ended_sessions() {
    let lab = start(Topology::home().config("home", "nat.tcp_transitory_timeout = 1"));
    let home = lab.gateway("home");
    text(home, &format!("mappings add tcp 80 {CLIENT}:8000"));
    assert_tcp_open(&lab, 80, 8000);
    wait_for("the sweep", || Ok(home.count("/sessions")? == 0)).unwrap();
    let bytes = home.mappings().unwrap()[0]["bytes"].as_u64().unwrap();
    assert!((512 << 10..700 << 10).contains(&bytes), "{bytes}");
}

#[test]
fn an_added_mapping_is_relayed_and_lasts_until_it_is_deleted() {
    let lab = start(Topology::cascade());
    let (home, carrier) = (lab.gateway("home"), lab.gateway("carrier"));
    let added = text(home, &format!("mappings add TCP 2222 {CLIENT}:22 --description ssh"));
    assert_eq!(added, format!("added tcp {PUBLIC}:2222 -> {HOME_WAN}:2222 -> {CLIENT}:22\n"));
    text(home, &format!("mappings add tcp 2222 {CLIENT}:22 --description shell\u{1b}[2J"));
    run(home, &format!("mappings add tcp 80 {CLIENT}"))
        .assert_refused(1, &["next NAT refuses", "NOT_AUTHORIZED"]);

    home.kill().unwrap();
    text(home, "detach");
    home.start().unwrap();
    home.signal(Signal::SIGHUP).unwrap();
    text(home, &format!("forget {CLIENT}"));
    let kept =
        json!({"source": "static", "configured": false, "expires_in": null, "description": "shell\u{1b}[2J"});
    assert_only(&rows(home, "mappings"), &kept);
    assert_tcp_open(&lab, 2222, 22);

    text(home, &format!("mappings delete tcp {PUBLIC}:2222"));
    assert_tcp_closed(&lab, 2222, 22);
    assert!(carrier.mappings().unwrap().iter().all(|it| it["public"] != format!("{PUBLIC}:2222")));
    home.restart().unwrap();
    assert!(home.mappings().unwrap().is_empty());
}

#[test]
fn a_mapping_that_cannot_be_added_or_deleted_says_why() {
    let forward = format!("[[forward]]\nprotocol = 'tcp'\nexternal_port = 2222\ninternal = '{CLIENT}:22'");
    let lab = start(Topology::home().config("home", &forward));
    let home = lab.gateway("home");
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    let _service = lab.host("home").listen((PUBLIC, 443)).unwrap();
    for (command, code, words) in [
        ("add tcp 2222 192.168.1.11", 1, "[[forward]] table gives it to 192.168.1.10:22"),
        ("add tcp 8080 192.168.1.11", 1, "`portgate mappings delete tcp 8080` frees it"),
        ("add tcp 443 192.168.1.11", 1, "a service on this gateway"),
        ("add tcp 81 192.168.1.1", 1, "own address"),
        ("add tcp 81 2001:db8::1", 1, "[nat64]"),
        ("add tcp 81 192.168.1.11 --tunnel 2001:db8::1", 1, "AFTR"),
        ("add udp 5351 192.168.1.11", 2, "PCP's own"),
        ("add icmp 81 192.168.1.11", 2, "tcp or udp"),
        ("add tcp 0 192.168.1.11", 2, "must not be 0"),
        ("add tcp 81 192.168.1.11:0", 2, "a host's address and port"),
        ("delete tcp 2222", 1, "remove it from the file"),
        ("delete udp 8080", 1, "no mapping has the public udp port 8080"),
        ("--port 1 delete tcp 8080", 2, "filters"),
        ("--source implicit", 2, "natpmp"),
        ("--port 9-1", 2, "9-1"),
    ] {
        run(home, &format!("mappings {command}")).assert_refused(code, &[words]);
    }
    assert_eq!(home.mappings().unwrap().len(), 2);

    // The flows of a deleted mapping do not keep its port from the next one.
    let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    let _flow = lab.host("remote").connect((PUBLIC, 8080)).unwrap();
    text(home, "mappings delete tcp 8080");
    text(home, "mappings add tcp 8080 192.168.1.11");
    assert_contains(&text(home, "mappings"), &["static (file)", "192.168.1.11:8080"]);
}

#[test]
fn ipv6_and_tunnelled_hosts_are_shown_by_their_own_addresses() {
    let lab = start(Topology::nat64());
    let (host, peer) =
        (lab.host("client").udp((CLIENT6, 4000)).unwrap(), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    deliver(&host, (embedded(REMOTE), 7000), &peer);
    let expected =
        json!({"internal": format!("[{CLIENT6}]:4000"), "remote": format!("{REMOTE}:7000"), "tunnel": null});
    assert_only(&rows(lab.gateway("home"), &format!("sessions --host {CLIENT6}/64")), &expected);

    let lab = Topology::dslite().start(PORTGATE).unwrap();
    let carrier = lab.gateway("carrier");
    carrier.wait_for_public_address(PUBLIC).unwrap();
    text(carrier, &format!("mappings add tcp 2222 {CLIENT}:22 --tunnel {B4}"));
    assert_tcp_open(&lab, 2222, 22);
    let expected = json!({"internal": format!("{CLIENT}:22"), "tunnel": B4, "source": "static"});
    assert_only(&rows(carrier, &format!("sessions --host {B4} --protocol tcp")), &expected);
    assert_contains(&text(carrier, "sessions"), &[&format!("{CLIENT}:22 behind {B4}")]);
}

#[test]
fn the_ipv6_firewalls_sessions_and_pinholes_are_listed() {
    let lab = start(Topology::firewall6());
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    client.output(PORTGATE, &["pcp", "map", "udp", "4001", "--server", &HOME_LAN6.to_string()]).unwrap();
    let [host, service] = [4000, 4001].map(|port| client.udp((CLIENT6, port)).unwrap());
    let peer = lab.host("remote").udp((REMOTE6, 7000)).unwrap();
    deliver(&peer, (CLIENT6, 4001), &service);
    round_trip(&host, (REMOTE6, 7000), &peer);
    for (port, source) in [(4000, "implicit"), (4001, "pcp")] {
        let (own, remote) = (format!("[{CLIENT6}]:{port}"), format!("[{REMOTE6}]:7000"));
        let expected = json!({"internal": own, "public": own, "remote": remote, "source": source});
        assert_only(&rows(home, &format!("sessions --port {port}")), &expected);
    }
    assert_only(&rows(home, "mappings"), &json!({"pinhole": true, "packets": 1, "bytes": null}));
    text(home, &format!("mappings delete udp [{CLIENT6}]:4001"));
    assert!(rows(home, "sessions --port 4001").is_empty());
    assert_not_delivered(&peer, (CLIENT6, 4001), &service);
}

#[test]
fn a_long_listing_is_whole_and_a_stalled_or_closed_reader_harms_nobody() {
    const SESSIONS: u16 = 10_000;
    let lab = start(Topology::home());
    let home = lab.gateway("home");
    let (host, peer) =
        (lab.host("client").udp((CLIENT, 4000)).unwrap(), lab.host("remote").udp((REMOTE, 1)).unwrap());
    deliver(&host, (REMOTE, 1), &peer);
    wait_for("the sessions", || {
        (1..=SESSIONS).try_for_each(|port| host.send_to(b"x", (REMOTE, port)).map(drop))?;
        Ok(home.count("/sessions")? >= SESSIONS.into())
    })
    .unwrap();

    for arguments in [&["sessions"][..], &["sessions", "--json"]] {
        let mut command = home.command(arguments);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut listing = Process::spawn(command).unwrap();
        let mut reader = BufReader::new(listing.child().stdout.take().unwrap());
        reader.read_line(&mut String::new()).unwrap();

        let all: Vec<Value> =
            serde_json::from_str(&home.output(&["sessions", "--json", "--port", "4000"]).unwrap()).unwrap();
        let remotes = std::collections::BTreeSet::from_iter(all.iter().map(|row| row["remote"].as_str()));
        assert_eq!([all.len(), remotes.len()], [usize::from(SESSIONS); 2]);

        assert_eq!(listing.exit_status().unwrap(), None);
        drop(reader);
        let mut complaint = String::new();
        listing.child().stderr.take().unwrap().read_to_string(&mut complaint).unwrap();
        assert_eq!((listing.wait().unwrap().code(), complaint.as_str()), (Some(0), ""));
    }
}
