//! Knocks at a port, from the gateway.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::net::Protocol;

/// This allows for one SYN that is lost, and for the kernel's three ARP requests.
pub const TCP_TIME: Duration = Duration::from_secs(4);
/// A host sends only so many ICMP errors a second, so a second datagram follows the first after this long.
const UDP_TIME: Duration = Duration::from_secs(1);

pub enum Knock {
    Answered,
    /// By a reset, or by "port unreachable".
    Refused,
    /// By another ICMP error, which may be the gateway's own.
    Unreachable,
    Silent,
    NotSent(io::Error),
}

fn socket(protocol: Protocol, address: SocketAddr) -> io::Result<Socket> {
    let kind = if protocol == Protocol::TCP { Type::STREAM } else { Type::DGRAM };
    Socket::new(Domain::for_address(address), kind, None)
}

/// Opens a connection and closes it at once, or sends an empty datagram twice at most.
pub fn knock(protocol: Protocol, source: Option<SocketAddr>, host: SocketAddr) -> Knock {
    let attempt = || {
        let socket = socket(protocol, host)?;
        source.map_or(Ok(()), |source| socket.bind(&source.into()))?;
        if protocol == Protocol::TCP {
            return socket.connect_timeout(&host.into(), TCP_TIME);
        }
        let socket = UdpSocket::from(socket);
        socket.connect(host)?;
        socket.set_read_timeout(Some(UDP_TIME))?;
        let ask = || socket.send(&[]).and_then(|_| socket.recv(&mut [0])).map(drop);
        ask().or_else(|error| if error.kind() == ErrorKind::WouldBlock { ask() } else { Err(error) })
    };
    attempt().map_or_else(
        |error| match error.kind() {
            ErrorKind::ConnectionRefused => Knock::Refused,
            // IPv6 reports "administratively prohibited" as EACCES.
            _ if error.raw_os_error() == Some(libc::EACCES) => Knock::Unreachable,
            ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => Knock::Unreachable,
            ErrorKind::TimedOut | ErrorKind::WouldBlock => Knock::Silent,
            _ => Knock::NotSent(error),
        },
        |()| Knock::Answered,
    )
}

/// Whether a socket of the gateway's gets what comes in by this interface for this endpoint. Nothing is sent.
pub fn is_bound(protocol: Protocol, own: SocketAddr, interface: &str) -> bool {
    let attempt = || {
        let socket = socket(protocol, own)?;
        // With this, only a listener is in the way, and no connection that has ended.
        socket.set_reuse_address(protocol == Protocol::TCP)?;
        socket.bind_device(Some(interface.as_bytes()))?;
        socket.bind(&own.into())
    };
    attempt().is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
}
