//! NAT64, whose code the verifier sees only when it is on.

use gateway::lab::{REMOTE, Topology, embedded, exchange};

use crate::support::*;
use crate::traffic::BULK;

#[test]
fn nat64_carries_tcp_fragments_and_errors() {
    let lab = start_on("xdp", Topology::nat64());
    let (client, remote) = (lab.host("client"), embedded(REMOTE));
    let listener = lab.host("remote").listen((REMOTE, 80)).unwrap();
    let inside = client.connect((remote, 80)).unwrap();
    exchange(&inside, &listener.accept().unwrap().0, BULK).unwrap();
    assert!(lab.gateway("home").count("/packets/xdp").unwrap() > 0);
    client.output("ping", &["-n", "-c1", "-w20", "-s4000", &remote.to_string()]).unwrap();
    let closed = client.udp((std::net::Ipv6Addr::UNSPECIFIED, 0)).unwrap();
    closed.connect((remote, 9)).unwrap();
    closed.send(b"is anyone there?").unwrap();
    assert_eq!(closed.recv(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
}
