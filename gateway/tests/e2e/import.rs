//! A router moves from miniupnpd to portgate, with its policy and its open ports.

use std::net::Ipv4Addr;

use gateway::lab::{CLIENT, Gateway, HOME_LAN, Lab, Miniupnpd, PUBLIC, REMOTE, Topology, wait_for};

use crate::pcp_command::{external, granted as granted_by_pcp};
use crate::support::*;

const RULES: &str =
    "allow 80 192.168.1.10 8080\ndeny 0-4999 192.168.1.0/255.255.255.0 0-65535\ndeny 0-65535 192.168.1.10 22";

/// Which of these pairs of internal and external ports `upnpc` is granted.
fn granted(lab: &Lab) -> Vec<bool> {
    let pairs = ["8080 80", "8081 81", "8080 4999", "22 6000", "23 6001", "7000 7000"];
    let add = |pair| {
        Outcome::of(
            lab.host("client")
                .command("upnpc")
                .args(format!("-i -e moved -a 192.168.1.10 {pair} tcp").split(' ')),
        )
    };
    pairs.map(|pair| add(pair).stdout.contains("is redirected to")).into()
}

#[test]
fn policy_and_leases_carry_over_and_are_relayed() {
    let old = Topology::home().router("home").build(PORTGATE).unwrap();
    let miniupnpd =
        Miniupnpd::start(old.host("home"), "wan", "lan", &format!("lease_file=/run/leases\n{RULES}"))
            .unwrap();
    let expected = granted(&old);
    assert_eq!(expected, [true, false, false, false, true, true]);
    let asking = ["-g", &HOME_LAN.to_string(), "-a", "7100", "7100", "tcp", "600"];
    old.host("client").output("natpmpc", &asking).unwrap();
    let files =
        ["/run/miniupnpd.conf", "/run/leases"].map(|path| (path, old.host("home").read(path).unwrap()));
    drop(miniupnpd);

    let lab = Topology::cascade()
        .config("carrier", "policy.rules = ['allow 1-65535 any 1-65535']")
        .build(PORTGATE)
        .unwrap();
    let home = lab.gateway("home");
    files.iter().for_each(|(path, text)| home.host().write(path, text).unwrap());
    let import =
        || Outcome::of(&mut home.command(&["import", "miniupnpd", files[0].0, "--leases", files[1].0]));
    let first = import();
    assert_contains(&first.stderr, &["skipped uuid", "skipped upnp_nat_chain", ": 4\n"]);
    assert_contains(&import().stderr, &["mapped already", ": 0\n"]);
    home.host().write(Gateway::CONFIG, &first.stdout).unwrap();
    lab.gateways().iter().for_each(|gateway| gateway.start().unwrap());
    import().assert_refused(1, &["another portgate has it open"]);

    let is_public =
        |mapping: &serde_json::Value| mapping["public"].as_str().unwrap().starts_with(&PUBLIC.to_string());
    wait_for("the leases to be relayed", || {
        Ok(home.mappings()?.iter().filter(|it| is_public(it)).count() == 4)
    })
    .unwrap();
    for (public, internal) in [(80, 8080), (6001, 23), (7000, 7000), (7100, 7100)] {
        assert_tcp_open(&lab, public, internal);
    }
    let listed = upnpc(&lab, "-l");
    assert_contains(&listed, &["80->192.168.1.10:8080", "'moved'"]);
    assert_eq!(granted(&lab), expected);
}

/// Imports `file` as the configuration of `home`, with further arguments, and returns the notices.
fn import_on(home: &Gateway, file: &str, arguments: &[&str]) -> String {
    home.host().write("/run/imported", file).unwrap();
    let outcome = Outcome::of(home.command(&["import", "miniupnpd", "/run/imported"]).args(arguments));
    assert_eq!(outcome.code, Some(0), "{outcome:#?}");
    home.host().write(Gateway::CONFIG, &outcome.stdout).unwrap();
    outcome.stderr
}

const DEVICES: [&str; 4] = ["--wan", "wan", "--lan", "lan"];

#[test]
fn ext_ip_is_where_ports_open_if_the_wan_has_it_and_else_what_clients_are_told() {
    let (lab, second) = (Topology::home().build(PORTGATE).unwrap(), Ipv4Addr::new(203, 0, 113, 40));
    let (home, remote) = (lab.gateway("home"), lab.host("remote"));
    assert_eq!(import_on(home, include_str!("../miniupnpd/ext-ip-second-address.conf"), &DEVICES), "");
    home.start().unwrap();
    let told = format!("ExternalIPAddress = {second}");
    assert_contains(&upnpc(&lab, &format!("-a {CLIENT} 8000 9000 TCP")), &[&told]);
    assert_tcp_open(&lab, 9000, 8000);

    home.host().add_address("wan", &format!("{second}/24")).unwrap();
    wait_for("the second address", || Ok(home.status()?["external_address"] == second.to_string())).unwrap();
    assert_contains(&upnpc(&lab, "-s"), &[&told]);
    assert_tcp_closed(&lab, 9000, 8000);
    let listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    remote.connect((second, 9000)).unwrap();
    assert_eq!(listener.accept().unwrap().1.ip(), REMOTE);

    // A host's flows leave with the address that it was told, and the gateway's own keep the first.
    assert_eq!(connect_out(&lab).1.peer_addr().unwrap().ip(), second);
    let (own, outside) =
        (home.host().udp((Ipv4Addr::UNSPECIFIED, 0)).unwrap(), remote.udp((REMOTE, 7000)).unwrap());
    assert_eq!(round_trip(&own, (REMOTE, 7000), &outside).ip(), PUBLIC);
}

#[test]
fn openwrts_file_and_a_lease_with_a_remote_host_are_put_in_force() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    let (home, client, remote) = (lab.gateway("home"), lab.host("client"), lab.host("remote"));
    let file = format!("{}\nconfig perm_rule\n", include_str!("../miniupnpd/openwrt-uci-upnpd"));
    home.host().write("/run/upnpd", &file).unwrap();
    Outcome::of(&mut home.command(&["import", "miniupnpd", "/run/upnpd"]))
        .assert_refused(2, &["--wan and --lan"]);
    let leases = format!("TCP:80\n{}", include_str!("../miniupnpd/remote-host.leases"));
    home.host().write("/run/leases", &leases).unwrap();
    let notices = import_on(
        home,
        &file.replace("2999", "4999"),
        &[&DEVICES[..], &["--leases", "/run/leases"]].concat(),
    );
    assert_contains(&notices, &["skipped /run/leases:1, `TCP:80`", ": 1\n"]);
    home.start().unwrap();

    let (admitted, inside) = (Ipv4Addr::new(203, 0, 113, 2), client.udp((CLIENT, 4042)).unwrap());
    remote.add_address("eth0", &format!("{admitted}/24")).unwrap();
    round_trip(&remote.udp((admitted, 0)).unwrap(), (PUBLIC, 4042), &inside);
    assert_not_delivered(&remote.udp((REMOTE, 0)).unwrap(), (PUBLIC, 4042), &inside);
    assert_contains(&upnpc(&lab, "-l"), &["'backup' '203.0.113.2'"]);

    // Each run of the command draws a new nonce, as a restarted libtorrent does.
    for _ in 0..2 {
        assert_eq!(
            external(&granted_by_pcp(client, "map tcp 2500 --external-port 2500")),
            (PUBLIC, 2500).into()
        );
    }
    assert_tcp_open(&lab, 2500, 2500);
    assert_eq!(crate::pcp_command::refused(client, "map tcp 6000"), "NOT_AUTHORIZED");
}
