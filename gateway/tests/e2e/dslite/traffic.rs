//! What must pass between `client` and `remote`, whoever ends the tunnel.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};

use gateway::lab::{CLIENT, Lab, PUBLIC, REMOTE, exchange};
use socket2::SockRef;

use crate::support::*;

/// The IPv4 and TCP headers, and the timestamp option.
const SEGMENT_OVERHEAD: u32 = 52;

/// `mtu` is the tunnel's.
pub fn assert_tcp_passes(lab: &Lab, mtu: u32, len: usize) {
    let (inside, outside) = connect_out(lab);
    assert_eq!(outside.peer_addr().unwrap().ip(), PUBLIC);
    for end in [&inside, &outside] {
        assert_eq!(SockRef::from(end).tcp_mss().unwrap(), mtu - SEGMENT_OVERHEAD, "the clamped segment size");
    }
    exchange(&inside, &outside, len).unwrap();
}

/// Without DF, so that the outer packet is fragmented from 1433 bytes on, and the inner one from 1473.
pub fn assert_datagrams_pass(lab: &Lab) {
    let (client, remote) = (lab.host("client"), lab.host("remote"));
    let [inside, outside] = [(client, CLIENT), (remote, REMOTE)].map(|(host, address)| {
        host.sysctl("net/ipv4/ip_no_pmtu_disc", "1").unwrap();
        let socket = host.udp((address, 0)).unwrap();
        host.sysctl("net/ipv4/ip_no_pmtu_disc", "0").unwrap();
        socket
    });
    for len in [0, 1, 100, 1432, 1433, 1472, 1473, 9000, 60_000] {
        let source = carry(&inside, outside.local_addr().unwrap(), &outside, len);
        assert_eq!(source.ip(), PUBLIC);
        carry(&outside, source, &inside, len);
    }
}

/// Returns the source that the receiver saw.
#[track_caller]
pub fn carry(from: &UdpSocket, destination: SocketAddr, to: &UdpSocket, len: usize) -> SocketAddr {
    let (sent, mut received) = (Vec::from_iter((0..len).map(|_| rand::random::<u8>())), vec![0; len + 1]);
    from.send_to(&sent, destination).unwrap();
    let Ok((arrived, source)) = to.recv_from(&mut received) else {
        panic!("{len} bytes to {destination} were lost")
    };
    assert!(received[..arrived] == sent, "{len} bytes to {destination} arrived changed");
    source
}

pub fn assert_icmp_passes(lab: &Lab) {
    let (client, remote) = (lab.host("client"), REMOTE.to_string());
    assert_contains(&client.output("ping", &["-c3", "-i0.01", &remote]).unwrap(), &["3 received", "ttl=62"]);
    for by in ["--icmp", "--udp", "--tcp"] {
        // Linux sends few errors a second.
        for host in ["home", "carrier", "remote"] {
            lab.host(host).sysctl("net/ipv4/icmp_ratemask", "0").unwrap();
        }
        let trace = client.output("traceroute", &["-n", "-q1", "-N1", "-m4", "-w10", by, &remote]).unwrap();
        let hops = Vec::from_iter(trace.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)));
        assert_eq!(hops, ["192.168.1.1", "192.0.0.1", &remote], "{by}");
    }
    let (inside, outside) = (client.udp((CLIENT, 0)).unwrap(), lab.host("remote").udp((REMOTE, 0)).unwrap());
    outside.connect(deliver(&inside, outside.local_addr().unwrap(), &outside)).unwrap();
    drop(inside);
    outside.send(b"is anyone there?").unwrap();
    assert_eq!(outside.recv(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::ConnectionRefused));
}
