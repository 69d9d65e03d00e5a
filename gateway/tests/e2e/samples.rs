//! The samples in deploy/ run as they are shipped, but for the interfaces' names, behind the shipped firewall.

use gateway::lab::{AFTR, CLIENT, Gateway, Lab, PUBLIC, REMOTE, Topology, embedded, exchange};

use crate::doctor::assert_finds;
use crate::firewall;
use crate::support::*;

/// Starts each gateway on a sample, and has `doctor` examine them.
fn start_with(topology: Topology, samples: &[(&str, &str)]) -> Lab {
    let lab = topology.build(PORTGATE).unwrap();
    for (name, sample) in samples {
        let sample = sample.replace("\"eth0\"", "\"wan\"").replace("\"eth1\"", "\"lan\"");
        let (gateway, sample) = (lab.gateway(name), sample.replace("aftr.example.net", &AFTR.to_string()));
        gateway.host().write(Gateway::CONFIG, &sample).unwrap();
        // The store must not be the machine's own, and before Linux 6.3 `auto` would earn a note.
        gateway.configure(&format!("state_dir = '{}'\ndatapath.mode = 'xdp'", Gateway::STATE_DIR)).unwrap();
        gateway.start().unwrap();
    }
    firewall::load(&lab);
    lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();
    samples.iter().for_each(|(name, _)| assert_finds(lab.gateway(name), &[]));
    lab
}

fn assert_upnp_opens_a_port(lab: &Lab) {
    upnpc(lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    assert_tcp_open(lab, 8080, 8000);
}

#[test]
fn a_home_router() {
    let lab = start_with(Topology::home(), &[("home", include_str!("../../../deploy/home.toml"))]);
    assert_upnp_opens_a_port(&lab);
}

#[test]
fn a_home_router_behind_a_providers_router_with_upnp_alone() {
    let router = "wan.interface = 'wan'\nlan.interfaces = ['lan']\npcp.enabled = false\npcp.natpmp = false";
    let samples = [("router", router), ("home", include_str!("../../../deploy/home.toml"))];
    assert_upnp_opens_a_port(&start_with(Topology::upnp_router(), &samples));
}

#[test]
fn a_router_behind_a_carriers_nat() {
    let carrier = ("carrier", include_str!("../../../deploy/portgate.toml"));
    let home = ("home", include_str!("../../../deploy/behind-carrier-nat.toml"));
    assert_upnp_opens_a_port(&start_with(Topology::cascade(), &[carrier, home]));
}

#[test]
fn a_b4_and_its_aftr() {
    let aftr = ("carrier", include_str!("../../../deploy/aftr.toml"));
    let b4 = ("home", include_str!("../../../deploy/b4.toml"));
    assert_upnp_opens_a_port(&start_with(Topology::dslite(), &[aftr, b4]));
}

#[test]
fn a_nat64() {
    let lab = start_with(Topology::nat64(), &[("home", include_str!("../../../deploy/nat64.toml"))]);
    let server = lab.host("remote").listen((REMOTE, 80)).unwrap();
    let inside = lab.host("client").connect((embedded(REMOTE), 80)).unwrap();
    exchange(&inside, &server.accept().unwrap().0, 64 << 10).unwrap();
}
