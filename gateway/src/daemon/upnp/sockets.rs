//! The sockets of one LAN address.
//!
//! Each is bound to its interface, so that nothing from the WAN reaches it, however it is addressed.

use std::io;
use std::net::SocketAddrV4;

use anyhow::Context;
use ipnet::Ipv4Net;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};

use crate::wire::ssdp::GROUP;

const BACKLOG: i32 = 256;
/// UPnP Device Architecture 1.1 §1.1.2.
const MULTICAST_TTL: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LanAddress {
    pub interface: String,
    pub index: u32,
    pub net: Ipv4Net,
}

pub struct Sockets {
    pub http: TcpListener,
    /// Hears unicast searches, and sends everything.
    pub unicast: UdpSocket,
    pub multicast: UdpSocket,
}

impl Sockets {
    pub fn bind(lan: &LanAddress, http_port: u16) -> anyhow::Result<Self> {
        let LanAddress { interface, net, .. } = lan;
        let http = SocketAddrV4::new(net.addr(), http_port);
        let no_http = || {
            format!(
                "UPnP cannot listen on {http} ({interface}); if another program has that port, stop it or change upnp.port"
            )
        };
        let no_ssdp = || {
            format!(
                "UPnP cannot listen on UDP port {} ({interface}); if another program has that port, stop it or set upnp.enabled = false",
                GROUP.port()
            )
        };
        Ok(Self {
            http: listener(lan, http).with_context(no_http)?,
            unicast: unicast(lan).with_context(no_ssdp)?,
            multicast: multicast(lan).with_context(no_ssdp)?,
        })
    }
}

fn listener(lan: &LanAddress, address: SocketAddrV4) -> io::Result<TcpListener> {
    let socket = bound(lan, Type::STREAM, address)?;
    socket.set_tcp_nodelay(true)?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

fn unicast(lan: &LanAddress) -> io::Result<UdpSocket> {
    let socket = bound(lan, Type::DGRAM, SocketAddrV4::new(lan.net.addr(), GROUP.port()))?;
    socket.set_multicast_ttl_v4(MULTICAST_TTL)?;
    socket.set_multicast_loop_v4(false)?;
    UdpSocket::from_std(socket.into())
}

fn multicast(lan: &LanAddress) -> io::Result<UdpSocket> {
    let socket = bound(lan, Type::DGRAM, GROUP)?;
    socket.join_multicast_v4_n(GROUP.ip(), &InterfaceIndexOrAddress::Index(lan.index))?;
    UdpSocket::from_std(socket.into())
}

fn bound(lan: &LanAddress, kind: Type, address: SocketAddrV4) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, kind.nonblocking(), None)?;
    // Lets a restarted daemon listen at once, and a media server share the SSDP port.
    socket.set_reuse_address(true)?;
    socket.bind_device(Some(lan.interface.as_bytes()))?;
    socket.bind(&address.into())?;
    Ok(socket)
}
