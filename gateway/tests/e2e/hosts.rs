//! `hosts`, and the order and the counts of `sessions`.

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::process::Stdio;

use gateway::lab::{
    B4, CLIENT, CLIENT6, Gateway, Lab, Process, REMOTE, REMOTE6, Topology, embedded, wait_for,
};
use serde_json::{Value, json};

use crate::listings::{assert_has, run, text};
use crate::support::*;

const SECOND: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
/// The lengths of the datagram that [`deliver`] sends, from its IP header on.
const OVER_IPV4: u64 = 60;
const OVER_IPV6: u64 = 80;

on_every_path!(totals_are_exact_in_each_family_and_outlast_their_sessions);
in_modes!(both_ends_of_a_tunnel_count_their_hosts: tc = "tc", tc_fast = "tc-fast");

fn list(gateway: &Gateway, command: &str) -> Vec<Value> {
    serde_json::from_str(&text(gateway, &format!("{command} --json"))).unwrap()
}

/// Sends so many datagrams to `remote`, which answers one more than half of them.
fn talk(lab: &Lab, host: &str, server: IpAddr, datagrams: u64) -> (UdpSocket, UdpSocket) {
    let any =
        if server.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let (inside, outside) =
        (lab.host(host).udp((any, 0)).unwrap(), lab.host("remote").udp((Ipv6Addr::UNSPECIFIED, 0)).unwrap());
    let server = SocketAddr::new(server, outside.local_addr().unwrap().port());
    for round in 0..datagrams {
        let source = deliver(&inside, server, &outside);
        if round <= datagrams / 2 {
            deliver(&outside, source, &inside);
        }
    }
    (inside, outside)
}

fn totals(host: impl ToString, datagrams: u64, len: u64) -> Value {
    let answers = datagrams / 2 + 1;
    json!({"host": host.to_string(), "packets_sent": datagrams, "packets_received": answers,
           "bytes_sent": datagrams * len, "bytes_received": answers * len})
}

fn totals_are_exact_in_each_family_and_outlast_their_sessions(mode: &str) {
    let lab = start_on(mode, Topology::firewall6().lan_host("second", SECOND));
    let home = lab.gateway("home");
    let _flows = [
        talk(&lab, "client", REMOTE.into(), 10),
        talk(&lab, "second", REMOTE.into(), 40),
        talk(&lab, "client", REMOTE6.into(), 20),
    ];
    let expected =
        [totals(SECOND, 40, OVER_IPV4), totals(CLIENT6, 20, OVER_IPV6), totals(CLIENT, 10, OVER_IPV4)];
    let assert_totals = |sessions: u64| {
        let hosts = list(home, "hosts");
        assert_eq!(hosts.len(), 3, "{hosts:?}");
        for (host, expected) in hosts.iter().zip(&expected) {
            assert_has(host, expected);
            assert_has(host, &json!({"sessions": sessions, "gateway": false}));
        }
    };
    assert_totals(1);
    let bytes = |order| Vec::from_iter(list(home, order).iter().map(|it| it["bytes_sent"].clone()));
    assert_eq!(bytes("sessions --sort bytes"), [2400, 1600, 600]);
    assert_eq!(bytes("sessions --sort host"), [600, 2400, 1600]);
    assert_eq!(bytes("hosts --sort host --top 2"), [600, 2400]);
    assert_eq!(bytes("hosts --host 2001:db8::/32"), [1600]);
    let table = text(home, "sessions --sort packets");
    assert!(table.lines().nth(1).unwrap().contains(&SECOND.to_string()), "{table}");

    // The tables move to new ones, the sessions end, and another daemon reads what is left.
    home.reconfigure("nat.max_sessions = 100000").unwrap();
    text(home, "sessions delete --all");
    home.restart().unwrap();
    assert_totals(0);

    for (server, host) in [(IpAddr::from(REMOTE), CLIENT.to_string()), (REMOTE6.into(), CLIENT6.to_string())]
    {
        let (inside, outside) = talk(&lab, "client", server, 0);
        inside.send_to(&[0; 30_000], (server, outside.local_addr().unwrap().port())).unwrap();
        outside.send_to(&[0; 30_000], outside.recv_from(&mut [0; 30_000]).unwrap().1).unwrap();
        inside.recv(&mut [0; 30_000]).unwrap();
        let counted = list(home, &format!("hosts --host {host}")).remove(0);
        for field in ["bytes_sent", "bytes_received"] {
            assert!(
                (30_000..34_000).contains(&counted[field].as_u64().unwrap()),
                "with fragments: {counted}"
            );
        }
    }
}

fn both_ends_of_a_tunnel_count_their_hosts(mode: &str) {
    let lab = start_on(mode, Topology::dslite());
    let _flow = talk(&lab, "client", REMOTE.into(), 30);
    for (gateway, tunnel) in [("home", Value::Null), ("carrier", json!(B4))] {
        let hosts = list(lab.gateway(gateway), &format!("hosts --host {CLIENT}"));
        assert_has(&hosts[0], &totals(CLIENT, 30, OVER_IPV4));
        assert_has(&hosts[0], &json!({"sessions": 1, "tunnel": tunnel}));
    }
}

#[test]
fn a_host_is_counted_whether_it_is_routed_or_changes_its_family() {
    let config = format!("firewall6.enabled = false\nnat.exempt_sources = ['{SECOND}/32']\n[nat64]");
    let topology = Topology::firewall6().lan_host("second", SECOND).route(
        "remote",
        "192.168.1.0/24",
        gateway::lab::PUBLIC,
    );
    let lab = start(topology.config("home", &config));
    let _flows = [talk(&lab, "second", REMOTE.into(), 40), talk(&lab, "client", REMOTE6.into(), 10)];
    let hosts = list(lab.gateway("home"), "hosts");
    assert_has(&hosts[0], &totals(SECOND, 40, OVER_IPV4));
    assert_has(&hosts[1], &totals(CLIENT6, 10, OVER_IPV6));
    let _flow = talk(&lab, "client", embedded(REMOTE).into(), 10);
    let hosts = list(lab.gateway("home"), &format!("hosts --host {CLIENT6}"));
    assert_has(&hosts[0], &json!({"sessions": 1, "bytes_sent": 10 * (OVER_IPV6 + OVER_IPV4)}));
}

#[test]
fn the_live_table_puts_whoever_sends_now_first() {
    let lab = start(Topology::home().lan_host("second", SECOND));
    let home = lab.gateway("home");
    let _earlier = connect_busy(&lab, ("client", (REMOTE, 80).into()), ("remote", 80));
    let (inside, outside) = talk(&lab, "second", REMOTE.into(), 1);
    let mut command = home.command(&["hosts", "--watch", "--json"]);
    command.stdout(Stdio::piped());
    let mut watching = Process::spawn(command).unwrap();
    let mut lines = BufReader::new(watching.child().stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap();
    wait_for("the second host to lead", || {
        deliver(&inside, (REMOTE, outside.local_addr()?.port()), &outside);
        let first = next()[0].take();
        Ok(first["host"] == json!(SECOND) && first["bytes_sent_per_second"].as_u64() > Some(0))
    })
    .unwrap();
    wait_for("the rates to fall to zero", || Ok(next()[0]["host"] == json!(CLIENT))).unwrap();
    assert_contains(&text(home, "hosts"), &["SENDING", "0 bit/s", " MB"]);
    run(home, "hosts --sort colour").assert_refused(2, &["colour", "rate"]);
    run(home, "hosts --watch 0").assert_refused(2, &["--watch"]);
}
