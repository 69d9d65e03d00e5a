//! The daemon serves again when an interface comes, comes back, or changes its address.

use std::fmt::Write;
use std::net::Ipv4Addr;

use gateway::lab::{CLIENT, ControlPoint, HOME_LAN, Lab, PUBLIC, REMOTE, Topology, wait_for};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::changes::{make_wan, plug_in};
use crate::flow::Flow;
use crate::pcp_command::granted;
use crate::support::*;

const NEXT_LAN: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 254);
const NEXT_PUBLIC: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);

fn with_forward() -> Topology {
    let forward = format!("[[forward]]\nprotocol = 'tcp'\nexternal_port = 2222\ninternal = '{CLIENT}:22'");
    Topology::home().config("home", &forward)
}

fn make_lan(lab: &Lab) {
    let (home, client) = (lab.host("home"), lab.host("client"));
    plug_in(home, "lan", client);
    home.add_address("lan", &format!("{HOME_LAN}/24")).unwrap();
    client.add_address("eth0", &format!("{CLIENT}/24")).unwrap();
    client.add_route("0.0.0.0/0", HOME_LAN).unwrap();
}

/// SSDP, HTTP and PCP answer at `lan`, flows leave from `public`, and the forward is open there.
fn assert_served(lab: &Lab, lan: Ipv4Addr, public: Ipv4Addr) {
    let client = lab.host("client");
    lab.gateway("home").wait_for_public_address(public).unwrap();
    assert_eq!(Flow::from(lab, "client").recover().ip(), public);
    wait_for("UPnP to serve", || {
        let answer = ControlPoint::discover(client, CLIENT).and_then(|igd| {
            anyhow::ensure!(igd.location.host() == Some(lan.to_string().as_str()));
            igd.call("GetExternalIPAddress", &[])
        });
        Ok(answer.is_ok_and(|it| it.text("NewExternalIPAddress").is_ok_and(|it| it == public.to_string())))
    })
    .unwrap();
    granted(client, &format!("announce --server {lan}"));
    let _listener = client.listen((CLIENT, 22)).unwrap();
    lab.host("remote").connect((public, 2222)).unwrap();
}

fn wait_until_absent(lab: &Lab, names: &[&str]) {
    wait_for("the daemon to notice", || {
        Ok(lab.gateway("home").status()?["absent_interfaces"] == json!(names))
    })
    .unwrap();
}

#[test]
fn an_interface_that_is_absent_at_the_start_is_waited_for() {
    for (name, mode) in [("wan", "xdp"), ("lan", "auto")] {
        let lab =
            with_forward().config("home", &format!("datapath.mode = '{mode}'")).build(PORTGATE).unwrap();
        let home = lab.gateway("home");
        home.host().delete_link(name).unwrap();
        home.start().unwrap();
        wait_until_absent(&lab, &[name]);
        assert_contains(&home.log(), &[&format!("no interface `{name}`; waiting")]);
        assert_contains(&home.output(&["status"]).unwrap(), &["waiting for", &format!("{name}: no such")]);
        if name == "wan" {
            granted(lab.host("client"), "announce");
            make_wan(&lab, PUBLIC);
        } else {
            make_lan(&lab);
        }
        wait_until_absent(&lab, &[]);
        assert_served(&lab, HOME_LAN, PUBLIC);
    }
}

#[test]
fn each_side_flaps_goes_comes_back_and_is_renumbered() {
    let lab = start(with_forward());
    let (home, client) = (lab.host("home"), lab.host("client"));
    let igd = ControlPoint::discover(client, CLIENT).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));

    home.set_down("wan").unwrap();
    wait_for("UPnP to notice", || {
        Ok(igd.call("GetStatusInfo", &[])?.text("NewConnectionStatus")? == "Disconnected")
    })
    .unwrap();
    for name in ["wan", "lan"].repeat(5) {
        home.set_down(name).unwrap();
        home.set_up(name).unwrap();
    }
    assert_served(&lab, HOME_LAN, PUBLIC);

    for name in ["lan", "wan"] {
        home.delete_link(name).unwrap();
    }
    wait_until_absent(&lab, &["wan", "lan"]);
    make_lan(&lab);
    make_wan(&lab, PUBLIC);
    assert_served(&lab, HOME_LAN, PUBLIC);
    assert_tcp_open(&lab, 8080, 8000);

    for (name, old, new) in [("lan", HOME_LAN, NEXT_LAN), ("wan", PUBLIC, NEXT_PUBLIC)] {
        home.delete_address(name, &format!("{old}/24")).unwrap();
        home.add_address(name, &format!("{new}/24")).unwrap();
    }
    run(client, &format!("ip route replace default via {NEXT_LAN}"));
    assert_served(&lab, NEXT_LAN, NEXT_PUBLIC);
    let _listener = client.listen((CLIENT, 8000)).unwrap();
    lab.host("remote").connect((NEXT_PUBLIC, 8080)).unwrap();
}

#[test]
fn a_change_that_is_lost_in_a_netlink_overrun_is_found() {
    let lab = start(with_forward());
    let (home, mut batch) = (lab.gateway("home"), String::new());
    for host in 0..20_000 {
        writeln!(batch, "neighbour add 10.0.{}.{} dev wan lladdr 02:00:00:00:00:0a", host / 250, host % 250)
            .unwrap();
    }
    writeln!(batch, "address delete {PUBLIC}/24 dev wan\naddress add {NEXT_PUBLIC}/24 dev wan").unwrap();
    home.host().write("/run/lab/batch", &batch).unwrap();
    home.signal(Signal::SIGSTOP).unwrap();
    run(home.host(), "ip -batch /run/lab/batch");
    home.signal(Signal::SIGCONT).unwrap();
    assert_served(&lab, HOME_LAN, NEXT_PUBLIC);
    assert_contains(&home.log(), &["netlink has lost notifications"]);
}

#[test]
fn a_wan_that_comes_back_with_its_own_or_a_lower_index_leaks_nothing() {
    let lab = start(Topology::home());
    let (home, host, remote) = (lab.gateway("home"), lab.host("home"), lab.host("remote"));
    let flow = Flow::from(&lab, "client");
    for index in [900, 900, 800] {
        let dropped = drops(home);
        home.signal(Signal::SIGSTOP).unwrap();
        host.delete_link("wan").unwrap();
        let remotes = remote.spawn("sleep", &["60"]).unwrap();
        run(host, &format!("ip link add wan index {index} up type veth peer eth0 netns {}", remotes.id()));
        remote.set_up("eth0").unwrap();
        remote.add_address("eth0", &format!("{REMOTE}/24")).unwrap();
        host.add_address("wan", &format!("{PUBLIC}/24")).unwrap();
        assert_not_delivered(&flow.inside, flow.server, &flow.outside);
        home.signal(Signal::SIGCONT).unwrap();
        assert!(drops(home) > dropped);
        assert_eq!(flow.recover().ip(), PUBLIC);
    }
}
