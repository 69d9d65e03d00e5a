//! More than one cable inside: several LANs, a bridge, and subnets behind a router.

use std::net::Ipv4Addr;

use gateway::lab::{CLIENT, HOME_LAN, Lab, PUBLIC, REMOTE, Topology, exchange, wait_for};

use crate::bridges::{LAPTOP, two_ports};
use crate::flow::Flow;
use crate::support::*;
use crate::traffic::*;

pub const GUEST: Ipv4Addr = Ipv4Addr::new(192, 168, 2, 10);
const GUEST_LAN: Ipv4Addr = Ipv4Addr::new(192, 168, 2, 1);
const ROUTER: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 2);
const OFFICE: Ipv4Addr = Ipv4Addr::new(10, 9, 0, 10);
const OFFICE_ROUTER: Ipv4Addr = Ipv4Addr::new(10, 9, 0, 1);

on_every_path!(
    each_lan_is_translated_and_traffic_between_them_is_not,
    the_lan_is_a_bridge,
    a_subnet_behind_a_router_is_served_like_the_lan,
    a_wan_neighbour_reaches_nothing_inside_even_along_a_running_flow,
);

/// [`Topology::home`], and `guest` on the gateway's interface `lan2`.
pub fn two_lans() -> Topology {
    with_guest(Topology::home()).config("home", "lan.interfaces = ['lan', 'lan2']")
}

fn with_guest(topology: Topology) -> Topology {
    topology
        .plug("guests", "home", "lan2", &[&format!("{GUEST_LAN}/24")])
        .plug("guests", "guest", "eth0", &[&format!("{GUEST}/24")])
        .route("guest", "0.0.0.0/0", GUEST_LAN)
}

/// `office` is behind `router`, which is on the LAN.
fn with_office(topology: Topology) -> Topology {
    topology
        .lan_host("router", ROUTER)
        .router("router")
        .plug("floor", "router", "eth1", &[&format!("{OFFICE_ROUTER}/24")])
        .plug("floor", "office", "eth0", &[&format!("{OFFICE}/24")])
        .route("office", "0.0.0.0/0", OFFICE_ROUTER)
        .route("home", "10.9.0.0/24", ROUTER)
}

fn each_lan_is_translated_and_traffic_between_them_is_not(mode: &str) {
    let lab = start_on(mode, two_lans());
    assert_left_alone(&lab, ("client", CLIENT), ("guest", GUEST));
    let home = lab.gateway("home");
    for counter in ["/sessions", "/packets/tc", "/packets/xdp"] {
        assert_eq!(home.count(counter).unwrap(), 0, "{counter}");
    }
    assert_eq!(drops(home), 0);

    for host in ["client", "guest"] {
        let flow = Flow::from(&lab, host);
        assert_eq!(flow.round_trip().ip(), PUBLIC);
        flow.assert_on(&lab, mode);
    }
    map(&lab, "guest", GUEST_LAN);
    assert_mapped_port_opens(&lab, ("guest", GUEST), "client");
    assert_left_alone(&lab, ("client", CLIENT), ("guest", GUEST));
}

fn the_lan_is_a_bridge(mode: &str) {
    let topology = two_ports()
        .gateway("home", "wan", &["lan", "lan2"])
        .config("home", &format!("datapath.mode = '{mode}'"));
    let lab = with_guest(topology).build(PORTGATE).unwrap();
    lab.host("home").add_bridge("lan", &["port0", "port1"]).unwrap();
    lab.host("home").add_address("lan", &format!("{HOME_LAN}/24")).unwrap();
    // With br_netfilter, which Docker loads, conntrack sees a bridge's packets before any program does.
    crate::firewall::load(&lab);
    lab.gateway("home").start().unwrap();

    assert_left_alone(&lab, ("client", CLIENT), ("laptop", LAPTOP));
    assert_eq!(lab.gateway("home").count("/sessions").unwrap(), 0);
    Flow::from(&lab, "guest").assert_on(&lab, mode);
    Flow::from(&lab, "laptop").assert_on(&lab, mode);
    assert_everything_passes(&lab, ETHERNET_MTU);
    for caller in ["laptop", "guest"] {
        assert_mapped_port_opens(&lab, ("client", CLIENT), caller);
    }
}

fn a_subnet_behind_a_router_is_served_like_the_lan(mode: &str) {
    let lab = start_on(mode, with_office(two_lans()));
    let flow = Flow::from(&lab, "office");
    assert_eq!(flow.round_trip().ip(), PUBLIC);
    flow.assert_on(&lab, mode);
    map(&lab, "office", HOME_LAN);
    assert_mapped_port_opens(&lab, ("office", OFFICE), "client");
    assert_left_alone(&lab, ("guest", GUEST), ("office", OFFICE));
    // This one turns round on the gateway's LAN interface.
    assert_left_alone(&lab, ("client", CLIENT), ("office", OFFICE));
}

fn a_wan_neighbour_reaches_nothing_inside_even_along_a_running_flow(mode: &str) {
    let lab = start_on(mode, with_office(two_lans()));
    lab.host("remote").add_route("0.0.0.0/0", PUBLIC).unwrap();
    for (host, address) in [("client", CLIENT), ("guest", GUEST), ("office", OFFICE)] {
        let flow = Flow::from(&lab, host);
        flow.assert_on(&lab, mode);
        let port = flow.inside.local_addr().unwrap().port();
        assert_not_delivered(&flow.outside, (address, port), &flow.inside);
    }
    let outside = lab.host("remote").udp((REMOTE, 67)).unwrap();
    assert_not_delivered(&outside, (HOME_LAN, 53), &lab.host("home").udp((HOME_LAN, 53)).unwrap());
    let refused = || lab.gateway("home").count("/drops/foreign_destination");
    wait_for("four drops", || Ok(refused()? == 4)).unwrap();
    // An offer to the gateway's own DHCP client may have any destination, and must go no further.
    assert_not_delivered(&outside, (CLIENT, 68), &lab.host("client").udp((CLIENT, 68)).unwrap());
}

fn assert_left_alone(lab: &Lab, (host, address): (&str, Ipv4Addr), (peer, peer_address): (&str, Ipv4Addr)) {
    let (host, peer) = (lab.host(host), lab.host(peer));
    let (from, to) = (host.udp((address, 0)).unwrap(), peer.udp((peer_address, 0)).unwrap());
    for _ in 0..5 {
        assert_eq!(round_trip(&from, to.local_addr().unwrap(), &to), from.local_addr().unwrap());
    }
    let listener = peer.listen((peer_address, 0)).unwrap();
    let caller = host.connect(listener.local_addr().unwrap()).unwrap();
    let (called, source) = listener.accept().unwrap();
    assert_eq!(source, caller.local_addr().unwrap());
    exchange(&caller, &called, BULK).unwrap();
}

/// Maps TCP port 8080 to the host's port 8000.
pub fn map(lab: &Lab, host: &str, gateway: Ipv4Addr) {
    lab.host(host)
        .output("natpmpc", &["-g", &gateway.to_string(), "-a", "8080", "8000", "tcp", "600"])
        .unwrap();
}

/// The port of [`map`] opens from outside, and by a hairpin from `neighbour`.
pub fn assert_mapped_port_opens(lab: &Lab, (host, address): (&str, Ipv4Addr), neighbour: &str) {
    let listener = lab.host(host).listen((address, 8000)).unwrap();
    for (caller, appears_as) in [("remote", REMOTE), (neighbour, PUBLIC)] {
        let caller = lab.host(caller).connect((PUBLIC, 8080)).unwrap();
        let (called, source) = listener.accept().unwrap();
        assert_eq!(source.ip(), appears_as);
        exchange(&caller, &called, BULK).unwrap();
    }
}
