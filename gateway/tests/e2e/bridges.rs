//! XDP on the ports of a bridge, which must do just what the bridge would.

use std::net::Ipv4Addr;

use gateway::lab::{CLIENT, HOME_LAN, Lab, Links, Offload, PUBLIC, REMOTE, Topology, exchange, wait_for};
use serde_json::Value;

use crate::flow::Flow;
use crate::forged::Forged;
use crate::shares::{Shares, interface, port};
use crate::support::*;

pub const LAPTOP: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);

on_every_path!(a_frame_that_the_bridge_would_not_take_in_is_never_forwarded);

/// A topology with `client` on `port0` of `home`, `laptop` on `port1`, and `remote` on `wan`.
pub fn two_ports() -> Topology {
    Topology::new()
        .plug("cable", "client", "eth0", &[&format!("{CLIENT}/24")])
        .plug("cable", "home", "port0", &[])
        .plug("radio", "laptop", "eth0", &[&format!("{LAPTOP}/24")])
        .plug("radio", "home", "port1", &[])
        .plug("internet", "home", "wan", &[&format!("{PUBLIC}/24")])
        .plug("internet", "remote", "eth0", &[&format!("{REMOTE}/24")])
        .route("client", "0.0.0.0/0", HOME_LAN)
        .route("laptop", "0.0.0.0/0", HOME_LAN)
}

/// A lab of [`two_ports`], which are not yet in a bridge.
fn cables(mode: &str) -> Lab {
    let topology =
        two_ports().gateway("home", "wan", &["br0"]).config("home", &format!("datapath.mode = '{mode}'"));
    let lab = topology.build(PORTGATE).unwrap();
    lab.host("home").hide_kernel_btf().unwrap();
    lab
}

fn add_bridge(lab: &Lab) {
    let home = lab.host("home");
    home.add_bridge("br0", &["port0", "port1"]).unwrap();
    // A bridge would otherwise take the lowest address of its ports, as those come and go.
    run(home, "ip link set br0 address 02:00:00:00:00:b0");
    home.add_address("br0", &format!("{HOME_LAN}/24")).unwrap();
}

fn start_bridged(mode: &str) -> Lab {
    let lab = cables(mode);
    add_bridge(&lab);
    lab.gateway("home").start().unwrap();
    lab
}

#[test]
fn xdp_runs_on_the_ports_and_leaves_bridged_traffic_alone() {
    let lab = start_bridged("auto");
    let home = lab.gateway("home");
    let listener = lab.host("laptop").listen((LAPTOP, 0)).unwrap();
    let caller = lab.host("client").connect(listener.local_addr().unwrap()).unwrap();
    let (called, source) = listener.accept().unwrap();
    assert_eq!(source, caller.local_addr().unwrap());
    exchange(&caller, &called, 1 << 20).unwrap();
    assert_eq!(Shares::of(home), Shares { xdp: 0, tc_fast: 0, slow: 0 });

    for host in ["client", "laptop"] {
        Flow::from(&lab, host).assert_on(&lab, "xdp");
    }
    let (inside, outside) = connect_out(&lab);
    Shares::during(home, || exchange(&inside, &outside, 4 << 20).unwrap()).assert_mostly("xdp");
    let br0 = interface(home, "br0");
    assert_eq!([&br0["hook"], &br0["path"], &br0["reason"]], [&"xdp".into(), &"xdp".into(), &Value::Null]);
    let by_port = ["port0", "port1"].map(|name| port(home, "br0", name)["xdp_packets"].as_u64().unwrap());
    assert!(by_port[0] > 2000 && (10..100).contains(&by_port[1]), "{br0}");
    assert_eq!(br0["packets"]["xdp"], by_port[0] + by_port[1]);
    assert_contains(&home.output(&["status"]).unwrap(), &["port port0: xdp", "port port1: xdp", "% xdp"]);
}

#[test]
fn a_flow_to_a_port_without_xdp_takes_the_fast_path_on_tc() {
    let lab = start_bridged("auto");
    let (home, flow) = (lab.gateway("home"), Flow::from(&lab, "laptop"));
    flow.assert_on(&lab, "xdp");
    lab.host("laptop").set_offload("eth0", Offload::Gro, false).unwrap();
    wait_for("the daemon to notice", || Ok(port(home, "br0", "port1")["path"] == "tc-fast")).unwrap();
    assert_contains(port(home, "br0", "port1")["reason"].as_str().unwrap(), &["port1 leads to a guest"]);
    flow.assert_on(&lab, "tc-fast");
    Flow::from(&lab, "client").assert_on(&lab, "xdp");
}

/// Gives `laptop` the addresses of `client`, which goes quiet, and returns the same flow from there.
fn move_to_other_port(lab: &Lab, flow: Flow) -> Flow {
    let (client, laptop) = (lab.host("client"), lab.host("laptop"));
    let mac = client.read("/sys/class/net/eth0/address").unwrap();
    let gateways_mac = lab.host("home").read("/sys/class/net/br0/address").unwrap();
    client.delete_address("eth0", &format!("{CLIENT}/24")).unwrap();
    run(laptop, &format!("ip link set eth0 address {}", mac.trim()));
    laptop.add_address("eth0", &format!("{CLIENT}/24")).unwrap();
    // With no ARP, only the flow's own packets can show the bridge where the host is now.
    run(laptop, &format!("ip neighbour replace {HOME_LAN} dev eth0 lladdr {}", gateways_mac.trim()));
    Flow { inside: laptop.udp((CLIENT, flow.inside.local_addr().unwrap().port())).unwrap(), ..flow }
}

#[test]
fn a_host_is_followed_to_another_port() {
    let lab = start_bridged("auto");
    let flow = Flow::from(&lab, "client");
    flow.assert_on(&lab, "xdp");
    let (source, flow) = (flow.round_trip(), move_to_other_port(&lab, flow));
    assert_eq!(flow.recover(), source);
    flow.assert_on(&lab, "xdp");
    assert!(port(lab.gateway("home"), "br0", "port1")["xdp_packets"].as_u64().unwrap() >= 10);
}

#[test]
fn without_the_daemon_the_bridge_itself_follows_a_host() {
    for is_killed in [false, true] {
        let lab = start_bridged("auto");
        let (home, flow) = (lab.gateway("home"), Flow::from(&lab, "client"));
        flow.assert_on(&lab, "xdp");
        let source = flow.round_trip();
        if is_killed { home.kill() } else { home.stop() }.unwrap();
        let flow = move_to_other_port(&lab, flow);
        assert_eq!(if is_killed { flow.recover() } else { flow.round_trip() }, source);
    }
}

fn a_frame_that_the_bridge_would_not_take_in_is_never_forwarded(mode: &str) {
    let lab = start_bridged(mode);
    let (home, client, flow) = (lab.host("home"), lab.host("client"), Flow::from(&lab, "client"));
    flow.assert_on(&lab, mode);
    let plain = Forged { from: client.mac("eth0").unwrap(), to: home.mac("br0").unwrap(), vlan: None };
    for accepted in [plain, Forged { vlan: Some(0), ..plain }] {
        wait_for("a forged frame to pass", || Ok(accepted.gets_out(client, &flow))).unwrap();
    }
    for refused in [
        Forged { to: [2, 0, 0, 0, 0, 0x99], ..plain },
        Forged { to: lab.host("laptop").mac("eth0").unwrap(), ..plain },
        Forged { to: [0xff; 6], ..plain },
        Forged { vlan: Some(7), ..plain },
    ] {
        assert!(!refused.gets_out(client, &flow), "{refused:?}");
    }
    // State 0 is disabled, and state 3 is forwarding. Without STP, the kernel ends any other state by itself.
    run(home, "bridge link set dev port0 state 0");
    wait_for("the daemon to notice", || {
        Ok(mode != "xdp" || !port(lab.gateway("home"), "br0", "port0")["reason"].is_null())
    })
    .unwrap();
    assert!(!plain.gets_out(client, &flow), "the port is disabled");
    run(home, "bridge link set dev port0 state 3");
    flow.recover();
    flow.assert_on(&lab, mode);
}

#[test]
fn a_bridge_and_its_ports_are_found_when_they_come_late_and_let_go_when_they_leave() {
    let lab = cables("xdp");
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    home.start().unwrap();
    add_bridge(&lab);
    let flow = Flow::from(&lab, "client");
    flow.recover();
    flow.assert_on(&lab, "xdp");

    run(host, "ip link set port0 nomaster");
    wait_for("XDP to leave the port", || Ok(!run(host, "ip link show port0").contains("xdp"))).unwrap();
    assert!(!flow.gets_out() && port(home, "br0", "port0").is_null());
    host.delete_link("port0").unwrap();
    Links::Xdp.join(host, "port2", lab.host("client"), "eth0").unwrap();
    lab.host("client").add_address("eth0", &format!("{CLIENT}/24")).unwrap();
    lab.host("client").add_route("0.0.0.0/0", HOME_LAN).unwrap();
    run(host, "ip link set port2 master br0");
    flow.recover();
    flow.assert_on(&lab, "xdp");
}
