//! A UDP socket that tells which link and address a datagram came to, and answers from the same.

use std::cell::Cell;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::task::{Context, Poll, ready};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// The two ends of an exchange, and the link between them.
#[derive(Clone, Copy)]
pub struct Path {
    pub link: u32,
    pub local: IpAddr,
    pub peer: SocketAddr,
}

/// Bound to a wildcard or group address, so that links and addresses may come and go under it.
pub struct PathSocket {
    socket: UdpSocket,
    /// The kernel's count of what it dropped, as of the last datagram.
    dropped: Cell<u32>,
}

pub struct Datagram {
    pub bytes: Vec<u8>,
    pub path: Path,
    /// How many the kernel dropped between the last one and this.
    pub dropped: u32,
}

impl AsFd for PathSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl PathSocket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        // Other PCP clients on this host listen for the same announcements (RFC 6887 §14.1.3).
        Self::bind_with(address, address.ip().is_multicast())
    }

    /// With `reuse_port`, beside other sockets that allow it.
    pub fn bind_with(address: SocketAddr, reuse_port: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(address.ip().is_multicast())?;
        socket.set_reuse_port(reuse_port)?;
        Self::prepare(&socket, address)?;
        socket.bind(&address.into())?;
        Self::new(socket)
    }

    /// Sets the options that a `PathSocket` needs. Call it before the socket is bound to `address`.
    pub fn prepare(socket: &Socket, address: SocketAddr) -> io::Result<()> {
        setsockopt(socket, sockopt::RxqOvfl, &1)?;
        if address.is_ipv4() {
            setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?;
            socket.set_multicast_loop_v4(false)
        } else {
            setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            socket.set_multicast_loop_v6(false)
        }
    }

    /// Takes over a socket that has been prepared and bound.
    pub fn new(socket: Socket) -> io::Result<Self> {
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, dropped: Cell::new(0) })
    }

    pub fn port(&self) -> io::Result<u16> {
        Ok(self.socket.local_addr()?.port())
    }

    /// Keeps one byte more than `MAX`, which is enough to tell that a datagram is too long.
    pub fn poll_receive<const MAX: usize>(&self, context: &mut Context) -> Poll<io::Result<Datagram>> {
        loop {
            ready!(self.socket.poll_recv_ready(context))?;
            let (mut bytes, before) = (vec![0; MAX + 1], self.dropped.get());
            match self.socket.try_io(Interest::READABLE, || self.try_receive(&mut bytes)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                received => {
                    let (len, path) = received?;
                    bytes.truncate(len);
                    let dropped = self.dropped.get().wrapping_sub(before);
                    return Poll::Ready(Ok(Datagram { bytes, path, dropped }));
                }
            }
        }
    }

    /// Cuts a datagram that is longer than `buffer`.
    pub async fn receive(&self, buffer: &mut [u8]) -> (usize, Path) {
        loop {
            // An error concerns one datagram, not the socket.
            match self.socket.async_io(Interest::READABLE, || self.try_receive(buffer)).await {
                Ok(received) => return received,
                Err(error) => tracing::debug!("cannot receive a datagram: {error}"),
            }
        }
    }

    fn try_receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Path)> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, u32);
        let mut parts = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let arrival = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some((info.ipi_ifindex as u32, Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into()))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some((info.ipi6_ifindex, Ipv6Addr::from(info.ipi6_addr.s6_addr).into()))
            }
            // Linux puts the count of drops before the packet information, so the search does pass it.
            ControlMessageOwned::RxqOvfl(dropped) => {
                self.dropped.set(dropped);
                None
            }
            _ => None,
        });
        let peer = message.address.and_then(endpoint);
        let ((link, local), peer) = arrival.zip(peer).ok_or(io::ErrorKind::InvalidData)?;
        Ok((message.bytes, Path { link, local, peer }))
    }

    /// Has the kernel keep ICMP errors for [`Self::rejection`]. Each also fails one call of `send` or `receive`.
    pub fn keep_errors(&self) -> io::Result<()> {
        if self.socket.local_addr()?.is_ipv4() {
            Ok(setsockopt(&self.socket, sockopt::Ipv4RecvErr, &true)?)
        } else {
            Ok(setsockopt(&self.socket, sockopt::Ipv6RecvErr, &true)?)
        }
    }

    /// The next destination that has drawn a hard ICMP error (RFC 1122 §4.2.3.9).
    pub async fn rejection(&self) -> SocketAddr {
        loop {
            if let Ok(Some(peer)) = self.socket.async_io(Interest::ERROR, || self.try_rejection()).await {
                return peer;
            }
        }
    }

    fn try_rejection(&self) -> io::Result<Option<SocketAddr>> {
        let mut control =
            nix::cmsg_space!(libc::in6_pktinfo, u32, libc::sock_extended_err, libc::sockaddr_in6);
        let flags = MsgFlags::MSG_ERRQUEUE;
        let message =
            recvmsg::<SockaddrStorage>(self.socket.as_raw_fd(), &mut [], Some(&mut control), flags)?;
        let hard = message.cmsgs()?.any(|control| match control {
            ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => {
                matches!(error.ee_errno.cast_signed(), libc::ECONNREFUSED | libc::ENOPROTOOPT)
            }
            _ => false,
        });
        Ok(message.address.filter(|_| hard).and_then(endpoint))
    }

    /// Never waits: a client asks again for what a full queue drops.
    pub fn send(&self, datagram: &[u8], path: Path) -> io::Result<()> {
        let send = |control| {
            let (parts, peer) = ([IoSlice::new(datagram)], SockaddrStorage::from(path.peer));
            sendmsg(self.socket.as_raw_fd(), &parts, &[control], MsgFlags::empty(), Some(&peer))
        };
        let (v4, v6);
        let control = match path.local {
            IpAddr::V4(local) => {
                let local = libc::in_addr { s_addr: u32::from_ne_bytes(local.octets()) };
                v4 = libc::in_pktinfo { ipi_ifindex: path.link as i32, ipi_spec_dst: local, ipi_addr: local };
                ControlMessage::Ipv4PacketInfo(&v4)
            }
            IpAddr::V6(local) => {
                let local = libc::in6_addr { s6_addr: local.octets() };
                v6 = libc::in6_pktinfo { ipi6_ifindex: path.link, ipi6_addr: local };
                ControlMessage::Ipv6PacketInfo(&v6)
            }
        };
        send(control)?;
        Ok(())
    }
}

fn endpoint(address: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
    v4.or_else(|| address.as_sockaddr_in6().map(|&v6| SocketAddr::from(v6)))
}
