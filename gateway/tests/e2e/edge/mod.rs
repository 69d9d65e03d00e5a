//! What an edge router's NAT does beside masquerading.

mod dnat;
mod exemptions;
mod forwards;
mod lans;
mod masquerade;
mod office;
pub mod uplinks;

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use gateway::lab::{Lab, Namespace, wait_for};

use crate::support::*;

const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);

/// Runs the lines of a shell script, each of which must succeed.
#[track_caller]
fn sh(host: &Namespace, script: &str) {
    host.output("sh", &["-ec", script]).unwrap();
}

/// Binds a socket to an endpoint such as `192.168.1.10:5060`.
#[track_caller]
fn udp(lab: &Lab, host: &str, endpoint: &str) -> UdpSocket {
    lab.host(host).udp(at(endpoint)).unwrap()
}

fn one_to_one(external: &str, internal: &str) -> String {
    format!("[[forward]]\nprotocol = 'all'\nexternal_address = '{external}'\ninternal = '{internal}'\n")
}

fn at(endpoint: &str) -> SocketAddr {
    endpoint.parse().unwrap()
}

/// Sends until a datagram arrives, as one does once the daemon has heard of a change. Returns its source.
#[track_caller]
fn deliver_soon(from: &UdpSocket, destination: SocketAddr, to: &UdpSocket) -> SocketAddr {
    let patience = to.read_timeout().unwrap();
    to.set_read_timeout(Some(SILENCE / 3)).unwrap();
    let mut source = None;
    let arrives = || {
        let (sent, mut received): ([u8; 8], _) = (rand::random(), [0; 8]);
        from.send_to(&sent, destination)?;
        let mut arrivals = std::iter::from_fn(|| Some((to.recv_from(&mut received).ok()?.1, received)));
        source = arrivals.find(|(_, received)| *received == sent).map(|(source, _)| source);
        Ok(source.is_some())
    };
    wait_for(&format!("a datagram to {destination}"), arrives).unwrap();
    to.set_read_timeout(patience).unwrap();
    source.unwrap()
}
