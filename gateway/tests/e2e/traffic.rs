//! What must pass between `client` and `remote`, whatever joins them to `home`.

use std::io::ErrorKind;
use std::net::{SocketAddrV4, UdpSocket};

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, UdpHeader};
use gateway::lab::{CLIENT, HOME_LAN, Lab, PUBLIC, REMOTE, exchange};
use socket2::{Domain, SockRef, Socket, Type};

use crate::shares::Shares;
use crate::support::*;

pub const BULK: usize = 1 << 20;
pub const ETHERNET_MTU: u32 = 1500;
/// The IPv4 and TCP headers, and the timestamp option.
const SEGMENT_OVERHEAD: u32 = 52;
const SERVER: SocketAddrV4 = SocketAddrV4::new(REMOTE, 7000);

/// `mtu` is the WAN's.
pub fn assert_everything_passes(lab: &Lab, mtu: u32) {
    assert_tcp_passes(lab, mtu);
    assert_udp_passes(lab);
    assert_a_taken_port_is_replaced(lab);
    assert_an_icmp_error_returns(lab);
    assert_a_mapped_port_opens(lab);
}

fn assert_tcp_passes(lab: &Lab, mtu: u32) {
    let (inside, outside) = connect_out(lab);
    assert_eq!(outside.peer_addr().unwrap().ip(), PUBLIC);
    // No large packet has been sent yet, so only clamping can have told the two ends of a small MTU.
    for end in [&inside, &outside] {
        assert_eq!(SockRef::from(end).tcp_mss().unwrap(), mtu - SEGMENT_OVERHEAD);
    }
    exchange(&inside, &outside, BULK).unwrap();
}

/// Whole, in fragments, and in fragments that come last first.
fn assert_udp_passes(lab: &Lab) {
    let (inside, outside) =
        (lab.host("client").udp((CLIENT, 4000)).unwrap(), lab.host("remote").udp(SERVER).unwrap());
    let public = SocketAddrV4::new(PUBLIC, 4000);
    assert_eq!(round_trip(&inside, SERVER, &outside), public.into());
    let large: Vec<u8> = (0..4000).map(|_| rand::random()).collect();
    inside.send_to(&large, SERVER).unwrap();
    assert_receives(&outside, &large, public);
    outside.send_to(&large, public).unwrap();
    assert_receives(&inside, &large, SERVER);
    send_backwards(lab, &large, public);
    assert_receives(&inside, &large, SERVER);
}

#[track_caller]
fn assert_receives(socket: &UdpSocket, payload: &[u8], source: SocketAddrV4) {
    let mut received = vec![0; payload.len() + 1];
    let (length, from) = socket.recv_from(&mut received).expect("a fragment was lost");
    assert_eq!(from, source.into());
    assert!(received[..length] == *payload, "the datagram arrived changed");
}

fn send_backwards(lab: &Lab, payload: &[u8], to: SocketAddrV4) {
    const FRAGMENT_LEN: usize = 1024;
    let mut ip = Ipv4Header::new(0, 64, IpNumber::UDP, REMOTE.octets(), to.ip().octets()).unwrap();
    (ip.identification, ip.dont_fragment) = (1, false);
    let udp = UdpHeader::with_ipv4_checksum(SERVER.port(), to.port(), &ip, payload).unwrap();
    let datagram = [&udp.to_bytes(), payload].concat();
    let raw = lab
        .host("remote")
        .run(|| Socket::new(Domain::IPV4, Type::RAW, Some(libc::IPPROTO_RAW.into())))
        .unwrap();
    for (number, bytes) in datagram.chunks(FRAGMENT_LEN).enumerate().rev() {
        let offset = number * FRAGMENT_LEN;
        ip.fragment_offset = IpFragOffset::try_new((offset / 8) as u16).unwrap();
        ip.more_fragments = offset + bytes.len() < datagram.len();
        // The kernel fills in the length and the checksum.
        raw.send_to(&[&ip.to_bytes(), bytes].concat(), &to.into()).unwrap();
    }
}

fn assert_a_taken_port_is_replaced(lab: &Lab) {
    let _own = lab.host("home").udp((PUBLIC, 4001)).unwrap();
    let inside = lab.host("client").udp((CLIENT, 4001)).unwrap();
    let seen = round_trip(&inside, SERVER, &lab.host("remote").udp(SERVER).unwrap());
    assert!(seen.ip() == PUBLIC && seen.port() != 4001, "{seen}");
}

fn assert_an_icmp_error_returns(lab: &Lab) {
    let inside = lab.host("client").udp((CLIENT, 4002)).unwrap();
    inside.connect(SERVER).unwrap();
    inside.send(b"is anyone there?").unwrap();
    assert_eq!(inside.recv(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::ConnectionRefused));
}

/// From outside, and by a hairpin.
fn assert_a_mapped_port_opens(lab: &Lab) {
    let client = lab.host("client");
    client.output("natpmpc", &["-g", &HOME_LAN.to_string(), "-a", "8080", "8000", "tcp", "600"]).unwrap();
    assert_tcp_open(lab, 8080, 8000);
    let listener = client.listen((CLIENT, 8000)).unwrap();
    let caller = client.connect((PUBLIC, 8080)).unwrap();
    let (called, source) = listener.accept().unwrap();
    assert_eq!(source.ip(), PUBLIC);
    exchange(&caller, &called, 64 << 10).unwrap();
}

/// Both of `home`'s interfaces are on this path, and it carries a bulk transfer.
#[track_caller]
pub fn assert_carried_by(lab: &Lab, path: &str) {
    let (home, (inside, outside)) = (lab.gateway("home"), connect_out(lab));
    let status = home.status().unwrap();
    let paths: Vec<_> = status["interfaces"].as_array().unwrap().iter().map(|it| &it["path"]).collect();
    assert_eq!(paths, [path; 2], "{status}");
    Shares::during(home, || exchange(&inside, &outside, BULK).unwrap()).assert_mostly(path);
}
