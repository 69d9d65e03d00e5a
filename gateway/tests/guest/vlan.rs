//! 802.1Q interfaces on either side of the gateway.

use gateway::lab::{CLIENT, HOME_LAN, Links, PUBLIC, REMOTE, Topology};

use crate::support::*;
use crate::traffic::*;

/// One end of a link: the host, its port, and the interface that has the address.
type End = (&'static str, &'static str, &'static str);

#[test]
fn the_lan_is_a_vlan() {
    assert_nat_works(two_cables(), [("client", "eth0", "eth0.10"), ("home", "lan", "lan.10")], UNTAGGED_WAN);
}

#[test]
fn the_wan_is_a_vlan() {
    let lan = [("client", "eth0", "eth0"), ("home", "lan", "lan")];
    assert_nat_works(two_cables(), lan, [("remote", "eth0", "eth0.10"), ("home", "wan", "wan.10")]);
}

/// The WAN's programs see the LAN's tagged frames too, and must leave them alone.
#[test]
fn the_lan_is_a_vlan_on_the_wans_own_port() {
    let switch = Topology::new()
        .plug("switch", "client", "eth0", &[])
        .plug("switch", "home", "wan", &[])
        .plug("switch", "remote", "eth0", &[]);
    assert_nat_works(switch, [("client", "eth0", "eth0.10"), ("home", "wan", "wan.10")], UNTAGGED_WAN);
}

const UNTAGGED_WAN: [End; 2] = [("remote", "eth0", "eth0"), ("home", "wan", "wan")];

fn two_cables() -> Topology {
    Topology::new()
        .plug("lan", "client", "eth0", &[])
        .plug("lan", "home", "lan", &[])
        .plug("internet", "home", "wan", &[])
        .plug("internet", "remote", "eth0", &[])
}

fn assert_nat_works(cables: Topology, [client, lan]: [End; 2], [remote, wan]: [End; 2]) {
    let lab = cables.links(Links::Plain).gateway("home", wan.2, &[lan.2]).build(PORTGATE).unwrap();
    for ((host, port, interface), address) in
        [(client, CLIENT), (lan, HOME_LAN), (wan, PUBLIC), (remote, REMOTE)]
    {
        if interface != port {
            lab.host(host).add_vlan(interface, port, 10).unwrap();
        }
        lab.host(host).add_address(interface, &format!("{address}/24")).unwrap();
    }
    lab.host("client").add_route("0.0.0.0/0", HOME_LAN).unwrap();
    lab.gateway("home").start().unwrap();
    assert_everything_passes(&lab, ETHERNET_MTU);
    assert_carried_by(&lab, "tc-fast");
}
