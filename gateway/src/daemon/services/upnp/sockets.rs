//! The sockets of one LAN address.
//!
//! Each is bound to its interface, so that nothing from the WAN reaches it, however it is addressed.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use ipnet::IpNet;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::net::TcpListener;

use crate::daemon::core::fair_queue;
use crate::daemon::core::socket::PathSocket;
use crate::wire::ssdp::{GROUP, LINK_GROUP, PORT, SITE_GROUP};

const BACKLOG: i32 = 256;
/// For each direction of a connection; Linux doubles it. Left alone, it grows to megabytes.
const CONNECTION_BUFFER: usize = 32 * 1024;
/// How long a client may leave a response unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// UPnP Device Architecture 1.1 §1.1.2.
const MULTICAST_TTL: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LanAddress {
    pub interface: String,
    pub index: u32,
    pub net: IpNet,
}

pub struct Sockets {
    pub http: Rc<TcpListener>,
    /// Hears unicast searches, and sends everything.
    pub unicast: Rc<PathSocket>,
    pub multicast: Rc<PathSocket>,
}

impl Sockets {
    pub fn bind(lan: &LanAddress, http_port: u16) -> anyhow::Result<Self> {
        let LanAddress { interface, net, .. } = lan;
        let http = SocketAddr::new(net.addr(), http_port);
        let no_http = || {
            format!(
                "UPnP cannot listen on {http} ({interface}); if another program has that port, stop it or change upnp.port"
            )
        };
        let no_ssdp = || {
            format!(
                "UPnP cannot listen on UDP port {PORT} ({interface}); if another program has that port, stop it or set upnp.enabled = false"
            )
        };
        let sockets = Self {
            http: listener(lan, http_port, false).with_context(no_http)?.into(),
            unicast: unicast(lan, false).with_context(no_ssdp)?.into(),
            multicast: multicast(lan, false).with_context(no_ssdp)?.into(),
        };
        fair_queue::make_room(&*sockets.unicast)?;
        fair_queue::make_room(&*sockets.multicast)?;
        Ok(sockets)
    }
}

/// The listener's connections inherit the options that are set here.
pub fn listener(lan: &LanAddress, port: u16, reuse_port: bool) -> io::Result<TcpListener> {
    let socket = bound(lan, Type::STREAM, SocketAddr::new(lan.net.addr(), port), reuse_port)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_recv_buffer_size(CONNECTION_BUFFER)?;
    socket.set_send_buffer_size(CONNECTION_BUFFER)?;
    socket.set_tcp_user_timeout(Some(WRITE_TIMEOUT))?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

pub fn unicast(lan: &LanAddress, reuse_port: bool) -> io::Result<PathSocket> {
    let socket = bound(lan, Type::DGRAM, SocketAddr::new(lan.net.addr(), PORT), reuse_port)?;
    if lan.net.addr().is_ipv4() {
        socket.set_multicast_ttl_v4(MULTICAST_TTL)?;
    }
    PathSocket::new(socket)
}

pub fn multicast(lan: &LanAddress, reuse_port: bool) -> io::Result<PathSocket> {
    if lan.net.addr().is_ipv4() {
        let socket = bound(lan, Type::DGRAM, (GROUP, PORT).into(), reuse_port)?;
        socket.join_multicast_v4_n(&GROUP, &InterfaceIndexOrAddress::Index(lan.index))?;
        return PathSocket::new(socket);
    }
    // The wildcard hears both groups, and unicast searches to the link-local address.
    let socket = bound(lan, Type::DGRAM, (Ipv6Addr::UNSPECIFIED, PORT).into(), reuse_port)?;
    [LINK_GROUP, SITE_GROUP].iter().try_for_each(|group| socket.join_multicast_v6(group, lan.index))?;
    PathSocket::new(socket)
}

fn bound(lan: &LanAddress, kind: Type, address: SocketAddr, reuse_port: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // Lets a restarted daemon listen at once, and a media server share the SSDP port.
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(reuse_port)?;
    if kind == Type::DGRAM {
        PathSocket::prepare(&socket, address)?;
    }
    socket.bind_device(Some(lan.interface.as_bytes()))?;
    socket.bind(&address.into())?;
    Ok(socket)
}
