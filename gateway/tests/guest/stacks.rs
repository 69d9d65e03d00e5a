//! Links that lie on others: a bridge that filters VLANs, PPPoE over a VLAN, and a bond.

use std::time::{Duration, Instant};

use gateway::lab::{CLIENT, HOME_LAN, Lab, PUBLIC, REMOTE, Topology, exchange, wait_for};

use crate::flow::Flow;
use crate::forged::Forged;
use crate::is_oldest_kernel;
use crate::pppoe::{Session, with_isp};
use crate::shares::{Shares, interface, port};
use crate::support::*;
use crate::traffic::*;

/// XDP must be asked for where the kernel does not say which devices have it.
fn xdp_mode() -> &'static str {
    if is_oldest_kernel() { "datapath.mode = 'xdp'" } else { "" }
}

fn with_client(topology: Topology) -> Topology {
    topology.plug("cable", "client", "eth0", &[]).plug("cable", "home", "port0", &[])
}

/// Puts `port0` in the VLAN-aware bridge `br0`, with `client` in VLAN 10 and the gateway's LAN as `br0.10`.
fn add_bridge(lab: &Lab) {
    let (home, client) = (lab.host("home"), lab.host("client"));
    home.add_bridge("br0", &["port0"]).unwrap();
    run(home, "ip link set br0 type bridge vlan_filtering 1");
    run(home, "bridge vlan add dev br0 vid 10 self");
    run(home, "bridge vlan add dev port0 vid 10");
    run(home, "bridge vlan add dev port0 vid 20");
    home.add_vlan("br0.10", "br0", 10).unwrap();
    home.add_address("br0.10", &format!("{HOME_LAN}/24")).unwrap();
    client.add_vlan("eth0.10", "eth0", 10).unwrap();
    client.add_address("eth0.10", &format!("{CLIENT}/24")).unwrap();
    client.add_route("0.0.0.0/0", HOME_LAN).unwrap();
}

#[test]
fn a_vlan_aware_bridge_to_pppoe_over_a_vlan_is_fast_and_keeps_to_the_rate_of_cake() {
    /// At 4 Mbit/s, this much takes two seconds.
    const TWO_SECONDS: usize = 1_000_000;
    let lab =
        with_isp(with_client(Topology::new())).gateway("home", "ppp0", &["br0.10"]).build(PORTGATE).unwrap();
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    add_bridge(&lab);
    for end in ["home", "isp"] {
        lab.host(end).add_vlan("dsl.7", "dsl", 7).unwrap();
    }
    let _session = Session::begin(&lab, "dsl.7", 1, PUBLIC);
    host.hide_kernel_btf().unwrap();
    home.start().unwrap();
    assert_everything_passes(&lab, crate::pppoe::MTU);
    let assert_shaped = || {
        let ((inside, outside), start) = (connect_out(&lab), Instant::now());
        Shares::during(home, || exchange(&inside, &outside, TWO_SECONDS).unwrap()).assert_mostly("tc-fast");
        assert!(start.elapsed() > Duration::from_millis(1900), "cake was passed by: {:?}", start.elapsed());
    };
    run(host, "tc qdisc add dev ppp0 root cake bandwidth 4mbit nat dual-srchost");
    assert_shaped();
    // Downloads alone are limited now, by an IFB that the PPPoE frames pass before the fast path sees them.
    run(host, "tc qdisc change dev ppp0 root cake unlimited");
    run(host, "ip link add shaped up type ifb");
    run(host, "tc qdisc add dev shaped root cake bandwidth 4mbit ingress");
    run(host, "tc qdisc add dev dsl.7 handle ffff: ingress");
    run(
        host,
        "tc filter add dev dsl.7 parent ffff: protocol all prio 10 u32 match u32 0 0 action mirred egress redirect dev shaped",
    );
    assert_shaped();
}

#[test]
fn xdp_follows_the_vlans_of_a_bridge_and_tags_for_the_wan() {
    let topology = with_client(Topology::new()).plug("internet", "home", "wan", &[]).plug(
        "internet",
        "remote",
        "eth0",
        &[],
    );
    let lab =
        topology.gateway("home", "wan.7", &["br0.10"]).config("home", xdp_mode()).build(PORTGATE).unwrap();
    let (home, host, client) = (lab.gateway("home"), lab.host("home"), lab.host("client"));
    add_bridge(&lab);
    for (end, parent, address) in [("home", "wan", PUBLIC), ("remote", "eth0", REMOTE)] {
        lab.host(end).add_vlan(&format!("{parent}.7"), parent, 7).unwrap();
        lab.host(end).add_address(&format!("{parent}.7"), &format!("{address}/24")).unwrap();
    }
    host.hide_kernel_btf().unwrap();
    home.start().unwrap();
    let flow = Flow::from(&lab, "client");
    // The tags travel beside the frames so far, as they do behind a NIC that strips them.
    flow.assert_on(&lab, "tc-fast");
    if !is_oldest_kernel() {
        assert_contains(interface(home, "wan.7")["reason"].as_str().unwrap(), &["ethtool -K wan rxvlan off"]);
    }
    for (end, name) in [("client", "eth0"), ("home", "port0"), ("home", "wan"), ("remote", "eth0")] {
        run(lab.host(end), &format!("ethtool -K {name} rxvlan off txvlan off"));
    }
    flow.assert_on(&lab, "xdp");
    assert_everything_passes(&lab, ETHERNET_MTU);

    let tagged =
        Forged { from: client.mac("eth0").unwrap(), to: host.mac("br0.10").unwrap(), vlan: Some(10) };
    wait_for("a forged frame to pass", || Ok(tagged.gets_out(client, &flow))).unwrap();
    for vlan in [None, Some(20), Some(30)] {
        assert!(!Forged { vlan, ..tagged }.gets_out(client, &flow), "VLAN {vlan:?}");
    }
    run(host, "bridge vlan set dev port0 vid 10 state blocking");
    wait_for("the daemon to notice", || Ok(!port(home, "br0.10", "port0")["reason"].is_null())).unwrap();
    assert!(!tagged.gets_out(client, &flow), "the VLAN is blocked on the port");
    run(host, "bridge vlan delete dev port0 vid 10");
    wait_for("the daemon to notice", || Ok(port(home, "br0.10", "port0").is_null())).unwrap();
    assert!(!tagged.gets_out(client, &flow), "the port has left the VLAN");

    // The port comes back as an access port, so XDP adds a tag one way and takes one off the other way.
    run(host, "bridge vlan add dev port0 vid 10 pvid untagged");
    client.delete_link("eth0.10").unwrap();
    client.add_address("eth0", &format!("{CLIENT}/24")).unwrap();
    client.add_route("0.0.0.0/0", HOME_LAN).unwrap();
    flow.recover();
    flow.assert_on(&lab, "xdp");
}

#[test]
fn xdp_runs_on_the_members_of_a_bond_and_follows_a_failover() {
    let mut topology =
        Topology::home().unplug("home", "lan").unplug("client", "eth0").config("home", xdp_mode());
    for number in 0..2 {
        let cable = format!("cable{number}");
        topology = topology.plug(&cable, "client", &format!("eth{number}"), &[]).plug(
            &cable,
            "home",
            &format!("port{number}"),
            &[],
        );
    }
    let lab = topology.unroute("client").build(PORTGATE).unwrap();
    let (home, host, client) = (lab.gateway("home"), lab.host("home"), lab.host("client"));
    for (end, bond, prefix, address) in [(host, "lan", "port", HOME_LAN), (client, "bond", "eth", CLIENT)] {
        run(end, &format!("ip link add {bond} type bond mode active-backup miimon 100"));
        for member in [0, 1].map(|number| format!("{prefix}{number}")) {
            end.set_down(&member).unwrap();
            run(end, &format!("ip link set {member} master {bond}"));
        }
        end.set_up(bond).unwrap();
        end.add_address(bond, &format!("{address}/24")).unwrap();
    }
    run(client, "ethtool -K bond tx off");
    client.add_route("0.0.0.0/0", HOME_LAN).unwrap();
    host.hide_kernel_btf().unwrap();
    home.start().unwrap();
    let flow = Flow::from(&lab, "client");
    let activate = |number: u32| {
        run(host, &format!("ip link set lan type bond active_slave port{number}"));
        run(client, &format!("ip link set bond type bond active_slave eth{number}"));
        let backup = format!("port{}", 1 - number);
        wait_for("the daemon to notice", || {
            Ok(port(home, "lan", &backup)["reason"] == format!("{backup} is a backup"))
        })
        .unwrap();
        flow.recover();
        flow.assert_on(&lab, "xdp");
    };
    activate(0);
    assert_everything_passes(&lab, ETHERNET_MTU);
    let frame = Forged { from: client.mac("bond").unwrap(), to: host.mac("lan").unwrap(), vlan: None };
    wait_for("a forged frame to pass", || Ok(frame.gets_out(client, &flow))).unwrap();
    activate(1);
    assert!(!frame.gets_out(client, &flow), "a backup has taken a frame in");
    assert!(port(home, "lan", "port1")["xdp_packets"].as_u64().unwrap() >= 10);
}
