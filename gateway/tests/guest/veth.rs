//! Plain Ethernet, on the hooks that Linux 6.1 has: clsact filters, and XDP when asked for.

use gateway::lab::{Links, Offload, Topology, exchange, wait_for};

use crate::flow::Flow;
use crate::support::*;
use crate::traffic::*;

#[test]
fn clsact_filters_carry_traffic_outlast_the_daemon_and_detach() {
    let lab = start(Topology::home().links(Links::Plain));
    assert_everything_passes(&lab, ETHERNET_MTU);
    assert_carried_by(&lab, "tc-fast");

    let home = lab.gateway("home");
    let (inside, outside) = connect_out(&lab);
    home.kill().unwrap();
    exchange(&inside, &outside, 64 << 10).unwrap();
    home.start().unwrap();
    exchange(&inside, &outside, 64 << 10).unwrap();
    assert_eq!(attached_programs(home.host()), 6, "each filter is replaced in place");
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

/// This kernel does not say that a veth whose peer has no GRO takes no redirects, so only its refusals can.
#[test]
fn tc_takes_over_from_xdp_where_a_device_refuses_redirects() {
    let lab = start_on("xdp", Topology::home());
    let flow = Flow::from(&lab, "client");
    flow.assert_on(&lab, "xdp");
    lab.host("remote").set_offload("eth0", Offload::Gro, false).unwrap();
    wait_for("the daemon to notice", || {
        flow.gets_out();
        Ok(lab.gateway("home").log().contains("wan has refused XDP redirects"))
    })
    .unwrap();
    flow.recover();
    flow.assert_carried(&lab, [1, 1]);
}
