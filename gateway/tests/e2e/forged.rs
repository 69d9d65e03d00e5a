//! Frames of a running flow that no host's stack would send.

use std::io::{ErrorKind, Write};
use std::net::SocketAddr;

use etherparse::{PacketBuilder, VlanId};
use gateway::lab::{CLIENT, Namespace, PATIENCE};
use nix::sys::socket::{LinkAddr, bind};
use socket2::{Domain, Socket, Type};

use crate::flow::Flow;
use crate::support::SILENCE;

/// A link header for the flow's next datagram from [`CLIENT`].
#[derive(Clone, Copy, Debug)]
pub struct Forged {
    pub from: [u8; 6],
    pub to: [u8; 6],
    pub vlan: Option<u16>,
}

impl Forged {
    /// Sends the frame out of the host's `eth0`, and says whether it reaches the flow's server.
    pub fn gets_out(self, host: &Namespace, flow: &Flow) -> bool {
        let SocketAddr::V4(server) = flow.server else { panic!("the flow is IPv6") };
        let (link, mut frame) = (PacketBuilder::ethernet2(self.from, self.to), Vec::new());
        let (source, destination) = (CLIENT.octets(), server.ip().octets());
        let ip = match self.vlan {
            Some(id) => link.single_vlan(VlanId::try_new(id).unwrap()).ipv4(source, destination, 64),
            None => link.ipv4(source, destination, 64),
        };
        ip.udp(flow.inside.local_addr().unwrap().port(), server.port()).write(&mut frame, b"forged").unwrap();
        (&host.run(packet_socket)).write_all(&frame).unwrap();
        flow.outside.set_read_timeout(Some(SILENCE)).unwrap();
        let received = flow.outside.recv(&mut [0; 64]);
        flow.outside.set_read_timeout(Some(PATIENCE)).unwrap();
        assert!(
            received.as_ref().map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |&len| len == 6)
        );
        received.is_ok()
    }
}

fn packet_socket() -> Socket {
    let addresses = nix::ifaddrs::getifaddrs().unwrap().filter(|it| it.interface_name == "eth0");
    let link: LinkAddr = addresses.filter_map(|it| it.address?.as_link_addr().copied()).next().unwrap();
    let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
    bind(std::os::fd::AsRawFd::as_raw_fd(&socket), &link).unwrap();
    socket
}
