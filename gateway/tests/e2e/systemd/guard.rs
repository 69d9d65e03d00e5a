//! The boot of a host whose sysctl.conf turns forwarding on, with the commands of `portgate-guard.service`.

use std::net::{IpAddr, Ipv4Addr};

use gateway::lab::{
    CLIENT, CLIENT6, HOME_LAN, HOME_LAN6, Lab, Namespace, PUBLIC, REMOTE, REMOTE6, Topology, wait_for,
};
use nix::sys::signal::Signal;

use crate::changes::{make_wan, plug_in};
use crate::flow::Flow;
use crate::support::*;

const UNIT: &str = include_str!("../../../../deploy/portgate-guard.service");

/// Returns the host's rules as they were before.
fn boot(host: &Namespace) -> String {
    let before = rules(host);
    host.sysctl("net/ipv4/ip_forward", "1").unwrap();
    host.sysctl("net/ipv6/conf/all/forwarding", "1").unwrap();
    for command in UNIT.lines().filter_map(|line| line.strip_prefix("ExecStart=")) {
        let outcome = Outcome::of(host.command("sh").args(["-c", command.trim_start_matches('-')]));
        assert!(outcome.code == Some(0) || command.starts_with('-'), "{command}: {outcome:#?}");
    }
    before
}

fn rules(host: &Namespace) -> String {
    run(host, "ip -4 rule") + &run(host, "ip -6 rule")
}

#[track_caller]
fn assert_stays_inside(lab: &Lab, client: impl Into<IpAddr>, remote: impl Into<IpAddr>) {
    let inside = lab.host("client").udp((client.into(), 0)).unwrap();
    let outside = lab.host("remote").udp((remote.into(), 0)).unwrap();
    assert_not_delivered(&inside, outside.local_addr().unwrap(), &outside);
}

#[test]
fn nothing_is_forwarded_until_portgate_has_attached_however_often_it_fails() {
    let lab = Topology::firewall6().build(PORTGATE).unwrap();
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    let before = boot(host);
    // This start fails late, when the programs are attached already.
    let taken = host.listen((Ipv4Addr::LOCALHOST, 8099)).unwrap();
    home.configure("admin.listen = '127.0.0.1:8099'").unwrap();
    home.start().unwrap_err();
    assert_stays_inside(&lab, CLIENT, REMOTE);
    assert_stays_inside(&lab, CLIENT6, REMOTE6);
    assert_contains(&crate::listings::run(home, "doctor").stdout, &["portgate-guard.service discard"]);
    // The administrator can still log in to mend it.
    for own in [IpAddr::from(HOME_LAN), HOME_LAN6.into()] {
        let _server = host.listen((own, 22)).unwrap();
        lab.host("client").connect((own, 22)).unwrap();
    }

    drop(taken);
    home.start().unwrap();
    assert_eq!(Flow::from(&lab, "client").round_trip().ip(), PUBLIC);
    let (inside, outside) =
        (lab.host("client").udp((CLIENT6, 0)).unwrap(), lab.host("remote").udp((REMOTE6, 7000)).unwrap());
    round_trip(&inside, (REMOTE6, 7000), &outside);
    assert_eq!(rules(host), before);
}

#[test]
fn interfaces_that_come_late_forward_nothing_until_they_are_attached() {
    let lab = Topology::home().config("home", "lan.interfaces = ['lan', 'spare']").build(PORTGATE).unwrap();
    let (home, host, client) = (lab.gateway("home"), lab.host("home"), lab.host("client"));
    ["lan", "wan"].iter().try_for_each(|name| host.delete_link(name)).unwrap();
    host.add_bridge("spare", &[]).unwrap();
    let before = boot(host);
    home.start().unwrap();

    // Neither new interface has a program, and the daemon is slow to notice them.
    home.signal(Signal::SIGSTOP).unwrap();
    make_wan(&lab, PUBLIC);
    plug_in(host, "lan", client);
    host.add_address("lan", &format!("{HOME_LAN}/24")).unwrap();
    client.add_address("eth0", &format!("{CLIENT}/24")).unwrap();
    client.add_route("0.0.0.0/0", HOME_LAN).unwrap();
    let _server = host.listen((HOME_LAN, 22)).unwrap();
    client.connect((HOME_LAN, 22)).unwrap();
    assert_stays_inside(&lab, CLIENT, REMOTE);

    home.signal(Signal::SIGCONT).unwrap();
    assert_eq!(Flow::from(&lab, "client").recover().ip(), PUBLIC);
    wait_for("the last rule to go", || Ok(rules(host) == before)).unwrap();
}

#[test]
fn detach_lifts_the_guard_of_a_gateway_that_never_started_and_warns() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    let before = boot(lab.host("home"));
    let outcome = Outcome::of(&mut lab.gateway("home").command(&["detach"]));
    assert_eq!(outcome.code, Some(0), "{outcome:#?}");
    assert_contains(&outcome.stderr, &["IPv4 forwarding stays on"]);
    assert_eq!(rules(lab.host("home")), before);
}
