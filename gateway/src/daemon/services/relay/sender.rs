//! Opens sockets that send from one of the gateway's external addresses, whether or not the host has that address.
//!
//! A router maps a port only for the address that asks, and most of a pool's addresses are on no interface. For those, a
//! socket *borrows* the address: it sends from the link's own, and names the pool's in its packets' priority. The data path
//! then translates its flow as it would a host's, to that very address.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::ops::Range;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::daemon::core::socket::PathSocket;
use crate::host::Network;
use crate::wire::pcp::unspecified_like;

/// The data path keeps a privileged port privileged, and so out of the subscribers' blocks. These are above the well-known
/// services.
const BORROWING_PORTS: Range<u16> = 700..1024;
const BIND_TRIES: usize = 16;

/// How a socket comes to have its external address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sender {
    pub link: u32,
    /// An address that the host has.
    pub local: IpAddr,
    pub borrowed: Option<Ipv4Addr>,
}

impl Sender {
    pub fn of(source: IpAddr, link: u32, network: &Network) -> Self {
        let own = network.links.iter().find(|it| it.index == link).and_then(|it| it.ipv4());
        let has_it = network.links.iter().flat_map(|it| &it.addresses).any(|net| net.addr() == source)
            || network.local_routes.iter().any(|route| route.destination.contains(&source));
        match (source, own) {
            (IpAddr::V4(source), Some(own)) if !has_it => {
                Self { link, local: own.into(), borrowed: Some(source) }
            }
            _ => Self { link, local: source, borrowed: None },
        }
    }

    pub fn udp(self) -> io::Result<PathSocket> {
        let socket = self.open(Type::DGRAM)?;
        // Each datagram names its own source.
        let any = unspecified_like(self.local);
        PathSocket::prepare(&socket, SocketAddr::new(any, 0))?;
        Self { local: any, ..self }.bind(&socket)?;
        let socket = PathSocket::new(socket)?;
        socket.keep_errors()?;
        Ok(socket)
    }

    pub fn tcp(self) -> io::Result<Socket> {
        let socket = self.open(Type::STREAM)?;
        socket.bind_device_by_index_v4(NonZeroU32::new(self.link))?;
        // The few ports that borrow would all be in TIME_WAIT after a burst of calls.
        socket.set_linger(self.borrowed.map(|_| Duration::ZERO))?;
        self.bind(&socket)?;
        Ok(socket)
    }

    fn open(self, kind: Type) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address((self.local, 0).into()), kind.nonblocking(), None)?;
        if let Some(address) = self.borrowed {
            setsockopt(&socket, sockopt::Priority, &address.to_bits().cast_signed())?;
        }
        Ok(socket)
    }

    fn bind(self, socket: &Socket) -> io::Result<()> {
        let bind = || {
            let port = self.borrowed.map_or(0, |_| rand::random_range(BORROWING_PORTS));
            socket.bind(&SocketAddr::new(self.local, port).into())
        };
        (1..BIND_TRIES).fold(bind(), |bound, _| bound.or_else(|_| bind()))
    }
}
