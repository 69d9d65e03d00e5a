//! A port opens through whatever is above the gateway.

mod former;
mod joint;
mod pinholes;
mod pool;
mod probe;
mod protocols;
mod refusals;

use std::net::SocketAddr;

use gateway::lab::{CLIENT, Lab, Miniupnpd, PUBLIC, Topology, wait_for};

use crate::support::*;

const EVERY_PROTOCOL: &str = "upstream.protocols = ['pcp', 'natpmp', 'upnp']";

/// The `upnp-router` lab with miniupnpd as its router. `extra` is more lines for miniupnpd's file.
fn below_miniupnpd(extra: &str, config: &str) -> (Lab, Miniupnpd) {
    let lab = launch(Topology::upnp_router().router("router").config("home", config));
    let server = serve(&lab, extra);
    // The first search may have come before miniupnpd was up.
    lab.gateway("home").restart().unwrap();
    (lab, server)
}

/// Starts miniupnpd with no mappings, on an HTTP port of its own choice.
fn serve(lab: &Lab, extra: &str) -> Miniupnpd {
    Miniupnpd::start(lab.host("router"), "wan", "lan", extra).unwrap()
}

/// How many ports miniupnpd translates, by its own rules in nftables.
fn redirected(lab: &Lab) -> usize {
    run(lab.host("router"), "nft list chain inet miniupnpd inbound").matches("dnat").count()
}

fn protocol(lab: &Lab, gateway: &str) -> String {
    lab.gateway(gateway).status().unwrap()["upstream"]["protocol"].as_str().unwrap_or_default().to_owned()
}

/// Waits until `remote` reaches this port of `client` by that public one.
fn await_tcp_open(lab: &Lab, public_port: u16, internal_port: u16) {
    let listener = lab.host("client").listen((CLIENT, internal_port)).unwrap();
    await_connection(lab, (PUBLIC, public_port).into());
    drop(listener);
    assert_tcp_open(lab, public_port, internal_port);
}

fn await_connection(lab: &Lab, door: SocketAddr) {
    wait_for(&format!("{door} to open"), || Ok(lab.host("remote").connect_within(door, SILENCE).is_ok()))
        .unwrap();
}
