//! Hands the detour the tunnel packets that came in fragments (RFC 6333 §5.3, §6.3).
//!
//! The programs leave fragments to the kernel, which reassembles them within its own bounds and gives the
//! payload to a raw socket. That socket also makes the kernel heed "packet too big" about tunnel packets.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::Ipv6Addr;
use std::os::fd::AsRawFd;

use anyhow::Context;
use gateway_common::dslite::{HOP_LIMIT, IPV4_IN_IPV6};
use gateway_common::settings::{DETOUR_MAC, DETOUR_MTU};
use nix::sys::socket::{
    ControlMessageOwned, LinkAddr, MsgFlags, SockaddrIn6, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::task::spawn_local;

use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::telemetry::Telemetry;
use crate::datapath::Datapath;
use crate::host::detour;

const SERVICE: &str = "tunnel";
const NO_SOCKETS: &str = "cannot open the tunnel's raw sockets, which need CAP_NET_RAW";
const QUEUE_BYTES: usize = 1 << 20;

/// What the kernel tells of a packet whose headers it has taken off.
struct Arrival {
    link: u32,
    source: Ipv6Addr,
    destination: Ipv6Addr,
    traffic_class: u8,
    len: usize,
}

struct Courier {
    inputs: Inputs,
    datapath: DatapathHandle,
    telemetry: Telemetry,
    raw: UdpSocket,
    into_detour: Socket,
    /// Looked up when it is needed, since the detour can be made anew.
    detour: Option<LinkAddr>,
}

pub fn check() -> anyhow::Result<()> {
    raw_socket().map(drop).context(NO_SOCKETS)
}

fn raw_socket() -> io::Result<Socket> {
    Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(i32::from(IPV4_IN_IPV6).into()))
}

pub fn start(inputs: Inputs, datapath: DatapathHandle, telemetry: Telemetry) -> anyhow::Result<()> {
    let courier = Courier::open(inputs, datapath, telemetry).context(NO_SOCKETS)?;
    spawn_local(courier.run());
    Ok(())
}

impl Courier {
    fn open(inputs: Inputs, datapath: DatapathHandle, telemetry: Telemetry) -> io::Result<Self> {
        let raw = raw_socket()?;
        setsockopt(&raw, sockopt::Ipv6RecvPacketInfo, &true)?;
        setsockopt(&raw, sockopt::Ipv6RecvErr, &true)?;
        raw.set_recv_tclass_v6(true)?;
        if setsockopt(&raw, sockopt::RcvBufForce, &QUEUE_BYTES).is_err() {
            raw.set_recv_buffer_size(QUEUE_BYTES)?;
        }
        let into_detour = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        Ok(Self {
            inputs,
            datapath,
            telemetry,
            raw: UdpSocket::from_std(raw.into())?,
            into_detour,
            detour: None,
        })
    }

    async fn run(mut self) {
        let mut buffer = vec![0; DETOUR_MTU as usize];
        loop {
            tokio::select! {
                received = self.raw.async_io(Interest::READABLE, || self.receive(&mut buffer)) => {
                    // An error concerns one packet, not the socket.
                    let Ok(arrival) = received else { continue };
                    if let Err(reason) = self.hand_over(&arrival, &buffer[..arrival.len]) {
                        self.telemetry.refused(SERVICE, arrival.source.into(), reason);
                    }
                }
                too_big = self.raw.async_io(Interest::ERROR, || self.take_error()) => if too_big.unwrap_or(false) {
                    self.datapath.with(Datapath::invalidate_next_hops);
                }
            }
        }
    }

    fn receive(&self, buffer: &mut [u8]) -> io::Result<Arrival> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, libc::c_int);
        let (mut parts, socket) = ([IoSliceMut::new(buffer)], self.raw.as_raw_fd());
        let message = recvmsg::<SockaddrIn6>(socket, &mut parts, Some(&mut control), MsgFlags::empty())?;
        let (mut info, mut traffic_class) = (None, 0);
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv6PacketInfo(found) => info = Some(found),
                ControlMessageOwned::Ipv6TClass(class) => traffic_class = class as u8,
                _ => {}
            }
        }
        let (info, source) = info.zip(message.address).ok_or(io::ErrorKind::InvalidData)?;
        let (link, destination) = (info.ipi6_ifindex, info.ipi6_addr.s6_addr.into());
        Ok(Arrival { link, source: source.ip(), destination, traffic_class, len: message.bytes })
    }

    /// Takes an ICMPv6 error from the queue, and says whether it was "packet too big".
    fn take_error(&self) -> io::Result<bool> {
        let mut control =
            nix::cmsg_space!(libc::in6_pktinfo, libc::c_int, libc::sock_extended_err, libc::sockaddr_in6);
        let message =
            recvmsg::<()>(self.raw.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
        Ok(message.cmsgs()?.any(|control| {
            matches!(control, ControlMessageOwned::Ipv6RecvErr(error, _) if error.ee_errno == libc::EMSGSIZE as u32)
        }))
    }

    /// The detour judges the source and the inner packet, as it does for those that came whole.
    fn hand_over(&mut self, arrival: &Arrival, payload: &[u8]) -> Result<(), &'static str> {
        let (config, network) = (self.inputs.config(), self.inputs.network());
        let (local, is_right_side) = match config.aftr {
            Some(aftr) => {
                let mut lans = config.lan.interfaces.iter().filter_map(|name| network.link(name));
                (Some(aftr.address), lans.any(|lan| lan.index == arrival.link))
            }
            None => {
                (self.inputs.tunnel().map(|it| it.b4), self.inputs.uplinks()[0].index() == Some(arrival.link))
            }
        };
        if local != Some(arrival.destination) {
            return Ok(());
        } else if !is_right_side {
            return Err("wrong_side");
        }
        let index = network.link(detour::ROUTED).map(|link| link.index as usize);
        self.detour = self.detour.filter(|address| Some(address.ifindex()) == index).or_else(find_detour);
        let headers = arrival.headers();
        let (socket, parts) = (self.into_detour.as_raw_fd(), [IoSlice::new(&headers), IoSlice::new(payload)]);
        match sendmsg(socket, &parts, &[], MsgFlags::empty(), self.detour.as_ref()) {
            Ok(_) => Ok(()),
            Err(nix::Error::EMSGSIZE) => Err("too_big"),
            Err(_) => Err("send_failed"),
        }
    }
}

impl Arrival {
    /// An Ethernet header for the detour, and the IPv6 header as it was.
    fn headers(&self) -> Vec<u8> {
        let first_word = 6 << 28 | u32::from(self.traffic_class) << 20;
        [
            &DETOUR_MAC[..],
            &DETOUR_MAC,
            &(libc::ETH_P_IPV6 as u16).to_be_bytes(),
            &first_word.to_be_bytes(),
            &(self.len as u16).to_be_bytes(),
            &[IPV4_IN_IPV6, HOP_LIMIT],
            &self.source.octets(),
            &self.destination.octets(),
        ]
        .concat()
    }
}

fn find_detour() -> Option<LinkAddr> {
    let mut entries = nix::ifaddrs::getifaddrs().ok()?.filter(|entry| entry.interface_name == detour::ROUTED);
    entries.find_map(|entry| entry.address?.as_link_addr().copied())
}
