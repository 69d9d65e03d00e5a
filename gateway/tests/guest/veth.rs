//! Plain Ethernet, on the hooks that Linux 6.1 has: clsact filters, and XDP when asked for.

use gateway::lab::{Links, Topology, exchange};

use crate::support::*;
use crate::traffic::*;

#[test]
fn clsact_filters_carry_traffic_outlast_the_daemon_and_detach() {
    let lab = start(Topology::home().links(Links::Plain));
    assert_everything_passes(&lab, ETHERNET_MTU);
    assert_carried_by(&lab, "tc");

    let home = lab.gateway("home");
    let (inside, outside) = connect_out(&lab);
    home.kill().unwrap();
    exchange(&inside, &outside, 64 << 10).unwrap();
    home.start().unwrap();
    exchange(&inside, &outside, 64 << 10).unwrap();
    assert_eq!(attached_programs(home.host()), 4, "each filter is replaced in place");
    home.stop().unwrap();
    home.output(&["detach"]).unwrap();
    assert_untouched(home.host());
}

#[test]
fn xdp_carries_traffic_when_asked_to() {
    let lab = start_on("xdp", Topology::home());
    assert_everything_passes(&lab, ETHERNET_MTU);
    assert_carried_by(&lab, "xdp");
}

#[test]
fn an_ingress_qdisc_in_the_place_of_clsact_is_refused() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    lab.host("home").output("tc", &["qdisc", "add", "dev", "wan", "ingress"]).unwrap();
    assert_contains(&lab.gateway("home").start().unwrap_err().to_string(), &["wan has an ingress qdisc"]);
    assert_untouched(lab.host("home"));
}
