//! What the next NAT refuses, or never answers, spoils nothing else.

use gateway::lab::{CLIENT, LTE, Miniupnpd, PUBLIC, Topology, wait_for};

use super::{below_miniupnpd, redirected};
use crate::doctor::await_trouble;
use crate::edge::uplinks::two_carriers;
use crate::pcp_command::granted;
use crate::support::*;

const RULES: &str = "allow 1024-65535 0.0.0.0/0 1024-65535\ndeny 0-65535 0.0.0.0/0 0-65535";
const FORWARD: &str = "forward = [{ protocol = 'tcp', external_port = 443, internal = '192.168.1.10' }]";

in_modes!(a_forward_that_miniupnpd_denies_is_named_and_blocks_no_client: pcp = "pcp", natpmp = "natpmp", upnp = "upnp");

fn a_forward_that_miniupnpd_denies_is_named_and_blocks_no_client(protocol: &str) {
    let (lab, _server) = below_miniupnpd(RULES, &format!("upstream.protocols = ['{protocol}']\n{FORWARD}"));
    let home = lab.gateway("home");
    home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    await_trouble(
        home,
        "fault forwards: the forward of tcp port 443 to 192.168.1.10:443 is not in force: the next NAT refuses it",
    );
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    granted(lab.host("client"), "map tcp 8001");
    assert_tcp_open(&lab, 8080, 8000);
    assert_tcp_open(&lab, 8001, 8001);
    // PCP has the address mapping too.
    assert_eq!(redirected(&lab), 2 + usize::from(protocol == "pcp"));
}

#[test]
fn a_delete_that_the_carrier_never_heard_reaches_it_after_a_restart() {
    let lab = start(Topology::cascade());
    let (home, carrier) = (lab.gateway("home"), lab.gateway("carrier"));
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    carrier.stop().unwrap();
    // The command is answered when the gateway has given up waiting.
    home.output(&["forget", &CLIENT.to_string()]).unwrap();
    home.stop().unwrap();
    carrier.start().unwrap();
    let has_port = || Ok(carrier.mappings()?.iter().any(|it| it["protocol"] == "tcp"));
    assert!(has_port().unwrap());
    home.start().unwrap();
    wait_for("the carrier to delete the port", || has_port().map(|it| !it)).unwrap();
}

#[test]
fn a_delete_on_an_uplink_that_the_file_has_lost_waits_for_its_return() {
    let lab = two_carriers(1);
    let (home, mobile) = (lab.gateway("home"), lab.gateway("mobile"));
    run(home.host(), "ip route delete default via 100.64.0.1");
    home.wait_for_public_address(LTE).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    home.stop().unwrap();
    home.configure("uplink = []").unwrap();
    run(home.host(), "ip route add default via 100.64.0.1");
    home.start().unwrap();
    home.wait_for_public_address(PUBLIC).unwrap();
    upnpc(&lab, "-d 8080 TCP");
    let has_port = || Ok(mobile.mappings()?.iter().any(|it| it["protocol"] == "tcp"));
    assert!(has_port().unwrap());
    home.reconfigure("uplink = [{ interface = 'lte' }]").unwrap();
    wait_for("the carrier to delete the port", || has_port().map(|it| !it)).unwrap();
}
