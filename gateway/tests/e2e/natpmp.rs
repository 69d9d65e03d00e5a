//! NAT-PMP, with libnatpmp's client.

use gateway::lab::{CLIENT, HOME_LAN, Lab, PUBLIC, REMOTE, Topology};

use crate::support::*;

pub fn natpmpc(lab: &Lab, arguments: &str) -> Outcome {
    let mut command = lab.host("client").command("natpmpc");
    Outcome::of(command.args(["-g", &HOME_LAN.to_string()]).args(arguments.split_whitespace()))
}

#[test]
fn natpmpc_opens_and_closes_ports_through_both_nats() {
    let lab = start(Topology::cascade());
    assert_contains(&natpmpc(&lab, "").stdout, &[&format!("Public IP address : {PUBLIC}")]);
    assert_contains(&natpmpc(&lab, "-a 8080 8000 tcp 600").stdout, &["public port 8080 protocol TCP"]);
    assert_tcp_open(&lab, 8080, 8000);
    assert_contains(&natpmpc(&lab, "-a 9090 9000 udp 600").stdout, &["public port 9090 protocol UDP"]);
    let inside = lab.host("client").udp((CLIENT, 9000)).unwrap();
    round_trip(&lab.host("remote").udp((REMOTE, 0)).unwrap(), (PUBLIC, 9090), &inside);
    let sources: Vec<_> =
        lab.gateway("home").mappings().unwrap().iter().map(|it| it["source"].clone()).collect();
    assert_eq!(sources, ["natpmp"; 2]);

    assert_ne!(natpmpc(&lab, "-a 80 80 tcp 600").code, Some(0));
    assert_eq!(lab.gateway("home").count("/refusals/natpmp/policy").unwrap(), 1);

    assert_eq!(natpmpc(&lab, "-a 0 8000 tcp 0").code, Some(0));
    assert_tcp_closed(&lab, 8080, 8000);
    assert_eq!(natpmpc(&lab, "-a 0 0 udp 0").code, Some(0));
    assert_eq!(lab.gateway("home").count("/mappings").unwrap(), 0);
    // The carrier's own NAT-PMP announcements are no fault.
    assert_eq!(lab.gateway("home").status().unwrap().pointer("/refusals/upstream/unsupported_version"), None);
    assert_not_delivered(&lab.host("remote").udp((REMOTE, 0)).unwrap(), (PUBLIC, 9090), &inside);
}
