//! Raw sockets, for packets that a host's stack would not send or would not show.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};

use etherparse::{IpNumber, Ipv4Header, PacketBuilder};
use gateway::lab::{Gateway, Namespace, PATIENCE, wait_for};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use socket2::{Domain, Socket, Type};

/// A raw socket also hears a test's other flows, which fill the default buffer while the reader waits for a CPU.
const BUFFER: usize = 32 << 20;

pub struct Raw(UdpSocket);

impl Raw {
    /// Gets a copy of each packet of this protocol that comes for the host, and sends payloads.
    pub fn open(host: &Namespace, protocol: IpNumber) -> Self {
        let protocol = i32::from(protocol.0).into();
        let socket = host.run(|| Socket::new(Domain::IPV4, Type::RAW, Some(protocol))).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        setsockopt(&socket, RcvBufForce, &BUFFER).unwrap();
        Self(socket.into())
    }

    /// Sends packets that have their IP header already.
    pub fn whole(host: &Namespace) -> Self {
        Self::open(host, IpNumber(libc::IPPROTO_RAW as u8))
    }

    pub fn bind(&self, address: Ipv4Addr) {
        socket2::SockRef::from(&self.0).bind(&SocketAddr::from((address, 0)).into()).unwrap();
    }

    pub fn send(&self, bytes: &[u8], to: Ipv4Addr) {
        self.0.send_to(bytes, (to, 0)).unwrap();
    }

    #[track_caller]
    pub fn receive(&self) -> (Ipv4Header, Vec<u8>) {
        let mut packet = [0; 2048];
        let len = self.0.recv(&mut packet).expect("a packet arrives");
        let (header, payload) = Ipv4Header::from_slice(&packet[..len]).unwrap();
        (header, payload.to_vec())
    }
}

#[track_caller]
pub fn await_drop(gateway: &Gateway, reason: &str) {
    wait_for(&format!("a drop for {reason}"), || Ok(gateway.status()?["drops"].get(reason).is_some()))
        .unwrap();
}

/// A test of the XDP path that never took it has shown nothing.
#[track_caller]
pub fn assert_path_taken(gateway: &Gateway, mode: &str) {
    assert_eq!(gateway.count("/packets/xdp").unwrap() > 0, mode == "xdp");
}

pub fn v4(address: io::Result<SocketAddr>) -> SocketAddrV4 {
    match address.unwrap() {
        SocketAddr::V4(address) => address,
        other => panic!("{other} is not IPv4"),
    }
}

/// A UDP datagram without DF, in packets that each carry `size` bytes of it.
pub fn fragments(from: SocketAddrV4, to: SocketAddrV4, id: u16, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
    let mut whole = Vec::new();
    let builder = PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64).udp(from.port(), to.port());
    builder.write(&mut whole, payload).unwrap();
    let (mut header, datagram) = Ipv4Header::from_slice(&whole).unwrap();
    (header.identification, header.dont_fragment) = (id, false);
    let fragment = |(index, piece): (usize, &[u8])| {
        header.fragment_offset = ((index * size / 8) as u16).try_into().unwrap();
        header.more_fragments = (index + 1) * size < datagram.len();
        // The sender's kernel fills in the length and the checksum.
        [&header.to_bytes(), piece].concat()
    };
    datagram.chunks(size).enumerate().map(fragment).collect()
}
