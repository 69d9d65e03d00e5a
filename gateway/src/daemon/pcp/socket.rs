//! A UDP socket that tells which link and address a datagram came to, and answers from the same.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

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
pub struct PathSocket(UdpSocket);

impl PathSocket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            socket.set_multicast_loop_v4(false)?;
        } else {
            socket.set_only_v6(true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            socket.set_multicast_loop_v6(false)?;
        }
        // Other PCP clients on this host listen for the same announcements (RFC 6887 §14.1.3).
        socket.set_reuse_address(address.ip().is_multicast())?;
        socket.set_reuse_port(address.ip().is_multicast())?;
        socket.bind(&address.into())?;
        UdpSocket::from_std(socket.into()).map(Self)
    }

    /// Cuts a datagram that is longer than `buffer`.
    pub async fn receive(&self, buffer: &mut [u8]) -> (usize, Path) {
        loop {
            // An error concerns one datagram, not the socket.
            match self.0.async_io(Interest::READABLE, || self.try_receive(buffer)).await {
                Ok(received) => return received,
                Err(error) => tracing::debug!("cannot receive a PCP message: {error}"),
            }
        }
    }

    fn try_receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Path)> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo);
        let mut parts = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrStorage>(
            self.0.as_raw_fd(),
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
            _ => None,
        });
        let peer = message.address.and_then(endpoint);
        let ((link, local), peer) = arrival.zip(peer).ok_or(io::ErrorKind::InvalidData)?;
        Ok((message.bytes, Path { link, local, peer }))
    }

    /// Has the kernel keep ICMP errors for [`Self::rejection`]. Each also fails one call of `send` or `receive`.
    pub fn keep_errors(&self) -> io::Result<()> {
        if self.0.local_addr()?.is_ipv4() {
            Ok(setsockopt(&self.0, sockopt::Ipv4RecvErr, &true)?)
        } else {
            Ok(setsockopt(&self.0, sockopt::Ipv6RecvErr, &true)?)
        }
    }

    /// The next destination that has drawn a hard ICMP error (RFC 1122 §4.2.3.9).
    pub async fn rejection(&self) -> SocketAddr {
        loop {
            if let Ok(Some(peer)) = self.0.async_io(Interest::ERROR, || self.try_rejection()).await {
                return peer;
            }
        }
    }

    fn try_rejection(&self) -> io::Result<Option<SocketAddr>> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, libc::sock_extended_err, libc::sockaddr_in6);
        let flags = MsgFlags::MSG_ERRQUEUE;
        let message = recvmsg::<SockaddrStorage>(self.0.as_raw_fd(), &mut [], Some(&mut control), flags)?;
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
            sendmsg(self.0.as_raw_fd(), &parts, &[control], MsgFlags::empty(), Some(&peer))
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
