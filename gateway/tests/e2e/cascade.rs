//! The main job: Debian's `upnpc` opens a port through two NATs.

use gateway::lab::{CLIENT, HOME_WAN, Lab, PUBLIC, REMOTE, Topology, wait_for};
use serde_json::{Value, json};

use crate::support::*;

on_both_hooks!(upnpc_opens_a_tcp_port, upnpc_opens_a_udp_port, a_mapping_applies_outbound_too);

fn upnpc_opens_a_tcp_port(mode: &str) {
    let lab = start_on(mode, Topology::cascade());
    assert_tcp_closed(&lab, 8080, 8000);

    let added = upnpc(&lab, &format!("-e web -a {CLIENT} 8000 8080 TCP 3600"));
    assert_contains(
        &added,
        &[&format!("external {PUBLIC}:8080 TCP is redirected to internal {CLIENT}:8000")],
    );
    assert_chain(&lab, "tcp", 8080, 8000);
    assert_tcp_open(&lab, 8080, 8000);
    assert_contains(&upnpc(&lab, "-l"), &[&format!("TCP  8080->{CLIENT}:8000"), "'web'"]);
    assert_translated_by(&lab, mode);

    delete(&lab, "8080 TCP");
    assert_tcp_closed(&lab, 8080, 8000);
}

fn upnpc_opens_a_udp_port(mode: &str) {
    let lab = start_on(mode, Topology::cascade());
    let service = lab.host("client").udp((CLIENT, 3074)).unwrap();
    let stranger = |port| lab.host("remote").udp((REMOTE, port)).unwrap();
    assert_not_delivered(&stranger(7001), (PUBLIC, 3075), &service);

    upnpc(&lab, &format!("-a {CLIENT} 3074 3075 UDP"));
    assert_chain(&lab, "udp", 3075, 3074);
    let peer = stranger(7002);
    for _ in 0..20 {
        assert_eq!(round_trip(&peer, (PUBLIC, 3075), &service), (REMOTE, 7002).into());
    }
    assert_translated_by(&lab, mode);

    delete(&lab, "3075 UDP");
    assert_not_delivered(&stranger(7003), (PUBLIC, 3075), &service);
}

fn a_mapping_applies_outbound_too(mode: &str) {
    let lab = start_on(mode, Topology::cascade());
    let console = lab.host("client").udp((CLIENT, 3074)).unwrap();
    let server = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 3074 3075 UDP"));
    assert_eq!(round_trip(&console, (REMOTE, 7000), &server), (PUBLIC, 3075).into());

    // RFC 6887 §15: a delete does not cut a flow that outbound traffic keeps.
    delete(&lab, "3075 UDP");
    assert_eq!(round_trip(&console, (REMOTE, 7000), &server), (PUBLIC, 3075).into());
}

#[test]
fn upnpc_is_told_the_carriers_address() {
    let lab = start(Topology::cascade());
    assert_contains(&upnpc(&lab, "-s"), &["Status : Connected", &format!("ExternalIPAddress = {PUBLIC}")]);
}

/// The mappings of `client`'s port at `home` and at `carrier` lead to the public port.
fn assert_chain(lab: &Lab, protocol: &str, public_port: u16, internal_port: u16) {
    let public = format!("{PUBLIC}:{public_port}");
    let home = mapping_at(lab, "home", &public).unwrap();
    let carrier = mapping_at(lab, "carrier", &public).unwrap();
    let summary = |mapping: &Value| json!([mapping["protocol"], mapping["source"], mapping["internal"]]);
    assert_eq!(summary(&home), json!([protocol, "upnp", format!("{CLIENT}:{internal_port}")]));
    assert!(home["external"].as_str().unwrap().starts_with(&format!("{HOME_WAN}:")), "{home}");
    assert_eq!(summary(&carrier), json!([protocol, "pcp", home["external"]]));
    assert_eq!(carrier["external"], public);
}

fn mapping_at(lab: &Lab, gateway: &str, public: &str) -> Option<Value> {
    lab.gateway(gateway).mappings().unwrap().into_iter().find(|mapping| mapping["public"] == public)
}

fn delete(lab: &Lab, port_and_protocol: &str) {
    assert_contains(
        &upnpc(lab, &format!("-d {port_and_protocol}")),
        &["UPNP_DeletePortMapping() returned : 0"],
    );
    assert_eq!(lab.gateway("home").mappings().unwrap(), [] as [Value; 0]);
    let public = format!("{PUBLIC}:{}", port_and_protocol.split(' ').next().unwrap());
    wait_for("the carrier to drop the mapping", || Ok(mapping_at(lab, "carrier", &public).is_none()))
        .unwrap();
}

/// eBPF did the work in both gateways, and netfilter none of it.
fn assert_translated_by(lab: &Lab, hook: &str) {
    for gateway in lab.gateways() {
        assert!(gateway.count(&format!("/packets/{hook}")).unwrap() > 0, "{}", gateway.name());
        assert_eq!(gateway.host().output("nft", &["list", "ruleset"]).unwrap(), "");
        assert_eq!(gateway.host().output("conntrack", &["--dump", "--any-nat"]).unwrap(), "");
    }
}
