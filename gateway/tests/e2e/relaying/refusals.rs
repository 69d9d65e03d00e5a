//! What the next NAT refuses, or never answers, spoils nothing else.

use gateway::lab::{CLIENT, LTE, Miniupnpd, PUBLIC, Topology, wait_for};

use super::{below_miniupnpd, redirected};
use crate::doctor::await_trouble;
use crate::edge::uplinks::two_carriers;
use crate::pcp_command::granted;
use crate::support::*;

const RULES: &str = "allow 1024-65535 0.0.0.0/0 1024-65535\ndeny 0-65535 0.0.0.0/0 0-65535";
/// Asked by NAT-PMP, miniupnpd tries every external port and logs each that its rules deny. Here it finds one at once.
const NARROW_RULE: &str = "deny 443 0.0.0.0/0 0-65535";
const FORWARD: &str = "forward = [{ protocol = 'tcp', external_port = 443, internal = '192.168.1.10' }]";

in_modes!(a_forward_that_miniupnpd_denies_is_named_and_blocks_no_client: pcp = "pcp", natpmp = "natpmp", upnp = "upnp");

fn a_forward_that_miniupnpd_denies_is_named_and_blocks_no_client(protocol: &str) {
    let rules = if protocol == "natpmp" { NARROW_RULE } else { RULES };
    let (lab, _server) = below_miniupnpd(rules, &format!("upstream.protocols = ['{protocol}']\n{FORWARD}"));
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

#[test]
fn a_port_that_miniupnpd_keeps_for_the_old_wan_address_is_not_shown_as_open() {
    let (lab, server) = below_miniupnpd(Miniupnpd::UPNP_ALONE, "");
    let home = lab.gateway("home");
    home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    run(home.host(), "ip address flush dev wan");
    run(home.host(), "ip address add 192.168.0.3/24 dev wan");
    run(home.host(), "ip route add default via 192.168.0.1");
    wait_for("the refused delete", || Ok(server.log().contains("UPnPError 606"))).unwrap();
    await_trouble(
        home,
        "tcp port 8080 to 192.168.1.10:8000 is not in force: the next NAT has not granted it for the new",
    );
    assert_eq!(home.mappings().unwrap()[0]["in_force"], false);
}

#[test]
fn a_reload_that_turns_relaying_off_leaves_nothing_on_a_pcp_server() {
    let lab = start(Topology::cascade());
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    lab.gateway("home").reconfigure("upstream.mode = 'off'").unwrap();
    wait_for("the deletes", || Ok(lab.gateway("carrier").count("/mappings")? == 0)).unwrap();
}
