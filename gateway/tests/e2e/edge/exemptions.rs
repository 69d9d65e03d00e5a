//! Traffic that is not the NAT's, and the source address that the route gives.

use gateway::lab::{PUBLIC, Topology, wait_for};

use super::*;
use crate::doctor::assert_finds;
use crate::flow::Flow;

on_both_hooks!(exemptions_come_and_go_with_a_reload, the_modems_address_changes_nothing_for_other_flows);

fn routed() -> Topology {
    Topology::home().route("remote", "192.168.1.0/24", PUBLIC).route("remote", "192.0.2.0/24", PUBLIC)
}

fn exemptions_come_and_go_with_a_reload(mode: &str) {
    let lab = start_on(mode, routed().lan_host("neighbour", NEIGHBOUR));
    let (home, other) = (lab.gateway("home"), Flow::from(&lab, "neighbour"));
    let (client, remote) = (udp(&lab, "client", "192.168.1.10:7"), udp(&lab, "remote", "203.0.113.10:7"));
    assert_not_delivered(&remote, at("192.168.1.10:7"), &client);
    other.assert_outlasts(|| home.reconfigure("nat.exempt_sources = ['192.168.1.10/32']").unwrap());
    for _ in 0..3 {
        assert_eq!(round_trip(&remote, at("192.168.1.10:7"), &client), at("203.0.113.10:7"));
    }
    assert_not_delivered(&remote, at("192.168.1.11:7"), &udp(&lab, "neighbour", "192.168.1.11:7"));
    other.assert_outlasts(|| home.restart().unwrap());
    assert_eq!(round_trip(&client, at("203.0.113.10:7"), &remote), at("192.168.1.10:7"));

    home.reconfigure("nat.exempt_sources = []").unwrap();
    assert_not_delivered(&remote, at("192.168.1.10:7"), &client);
    assert_eq!(round_trip(&client, at("203.0.113.10:7"), &remote), at("203.0.113.1:7"));
}

#[test]
fn an_address_on_lo_is_reached_if_it_is_public_and_named_by_doctor_if_not() {
    let lab = start_on("xdp", routed().route("remote", "10.0.0.0/8", PUBLIC));
    sh(lab.host("home"), "ip address add 10.9.9.9/32 dev lo; ip address add 192.0.2.200/32 dev lo");
    let (own, remote) = (udp(&lab, "home", "0.0.0.0:7"), udp(&lab, "remote", "203.0.113.10:7"));
    deliver_soon(&remote, at("192.0.2.200:7"), &own);
    for hidden in ["10.9.9.9:7", "192.168.1.1:7"] {
        assert_not_delivered(&remote, at(hidden), &own);
    }
    assert_finds(lab.gateway("home"), &["note exemptions: 10.9.9.9/32*nat.exempt_sources"]);
    lab.gateway("home").reconfigure("nat.exempt_sources = ['10.9.9.9/32']").unwrap();
    deliver(&remote, at("10.9.9.9:7"), &own);
}

fn the_modems_address_changes_nothing_for_other_flows(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let home = lab.host("home");
    sh(lab.host("remote"), "ip address add 192.168.100.1/24 dev eth0; ip address add 192.0.2.1/32 dev eth0");
    let client = udp(&lab, "client", "192.168.1.10:4000");
    let (modem, server) = (udp(&lab, "remote", "192.168.100.1:7"), udp(&lab, "remote", "192.0.2.1:7"));
    Flow::from(&lab, "client").assert_outlasts(|| {
        home.add_address("wan", "192.168.100.2/24").unwrap();
        let source = || deliver(&udp(&lab, "client", "0.0.0.0:0"), at("192.168.100.1:7"), &modem).ip();
        wait_for("new flows to use the address", || Ok(source() == at("192.168.100.2:0").ip())).unwrap();
    });
    for _ in 0..3 {
        assert_eq!(round_trip(&client, at("192.168.100.1:7"), &modem), at("192.168.100.2:4000"));
        assert_eq!(round_trip(&client, at("192.0.2.1:7"), &server), at("203.0.113.1:4000"));
    }

    // A new lease puts the public address behind the modem's.
    sh(
        home,
        "ip address delete 203.0.113.1/24 dev wan
         ip address add 203.0.113.2/24 dev wan
         ip route replace default via 203.0.113.10",
    );
    lab.gateway("home").wait_for_public_address([203, 0, 113, 2].into()).unwrap();
    assert_eq!(round_trip(&client, at("192.0.2.1:7"), &server), at("203.0.113.2:4000"));
    assert_eq!(round_trip(&client, at("192.168.100.1:7"), &modem), at("192.168.100.2:4000"));
}

#[test]
fn check_shows_both_lines_of_a_conflict() {
    let host = Namespace::new().unwrap();
    let forward = |protocol, ports| {
        format!("[[forward]]\nprotocol = '{protocol}'\nexternal_port = {ports}\ninternal = '10.0.0.2'\n")
    };
    let dmz = |host| format!("[[forward]]\nprotocol = 'all' # {host}\ninternal = '10.0.0.{host}'\n");
    for (rest, words) in [
        (
            forward("udp", "'10000-20000'") + &forward("tcp+udp", "20000"),
            ["= '10000-20000'", "= 20000", "udp port 20000"],
        ),
        (dmz(2) + &dmz(3), ["'all' # 2", "'all' # 3", "the whole address"]),
        (
            "addresses = ['192.0.2.8/29']\n[nat]\nexempt_sources = ['192.0.2.0/24']".into(),
            ["addresses = ['192.0.2.8/29']", "exempt_sources = ['192.0.2.0/24']", "overlaps the pool"],
        ),
        (
            dmz(2)
                + "external_address = '192.0.2.9'\n[[uplink]]\ninterface = 'lte'\naddresses = ['192.0.2.8/31']",
            ["'all' # 2", "subscribers share", "uplink.addresses"],
        ),
        ("[[uplink]]\ninterface = \"eth0\"".into(), ["= 'eth0'", "= \"eth0\"", "an uplink already"]),
    ] {
        host.write(
            "/run/bad.toml",
            &format!("[lan]\ninterfaces = ['eth1']\n[wan]\ninterface = 'eth0'\n{rest}"),
        )
        .unwrap();
        Outcome::of(host.command(PORTGATE).args(["check", "--config", "/run/bad.toml"]))
            .assert_refused(2, &words);
    }
}
