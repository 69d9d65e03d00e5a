//! Sends frames through a packet socket.

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use gateway::lab::{Namespace, PATIENCE};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{
    AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, bind, sendmmsg, setsockopt, socket, sockopt,
};

use crate::frames::{Carriage, Direction, Flow, Frame, Step};

pub const BATCH: usize = 64;
/// A frame counts against its socket until the gateway has taken it. The link's ring must fill before this does.
const SEND_BUFFER: usize = 4 << 20;

/// Sends from one host's interface to the interface at the other end of its link.
pub struct Sender {
    socket: OwnedFd,
    macs: [[u8; 6]; 2],
    carriage: Carriage,
    direction: Direction,
}

impl Sender {
    pub fn new(
        (host, interface): (&Namespace, &str),
        next_hop: [u8; 6],
        carriage: Carriage,
        direction: Direction,
    ) -> Result<Self> {
        let socket = host.run(|| packet_socket(interface)).context("cannot open a packet socket")?;
        Ok(Self { socket, macs: [next_hop, host.mac(interface)?], carriage, direction })
    }

    pub fn frames(&self, flows: &[Flow], step: Step) -> Result<Vec<Frame>> {
        flows.iter().map(|&flow| self.frame(flow, step)).collect()
    }

    pub fn frame(&self, flow: Flow, step: Step) -> Result<Frame> {
        self.carriage.encode(&self.macs, flow, self.direction, step)
    }

    /// Sends each frame once. One that finds the link's queue full is sent again.
    pub fn send(&self, mut frames: &[Frame]) -> Result<()> {
        let (deadline, mut batcher) = (Instant::now() + PATIENCE, self.batcher());
        while !frames.is_empty() {
            let sent = batcher.send(frames)?;
            if sent == 0 {
                ensure!(Instant::now() < deadline, "the gateway has stopped taking packets");
                std::thread::yield_now();
            }
            frames = &frames[sent..];
        }
        Ok(())
    }

    pub fn batcher(&self) -> Batcher<'_> {
        Batcher { socket: &self.socket, headers: MultiHeaders::preallocate(BATCH, None) }
    }
}

/// A sender's socket, with room for the arguments of one system call.
pub struct Batcher<'a> {
    socket: &'a OwnedFd,
    headers: MultiHeaders<()>,
}

impl Batcher<'_> {
    /// Sends up to [`BATCH`] of the frames, and returns how many the link's queue had room for.
    pub fn send<'f>(&mut self, frames: impl IntoIterator<Item = &'f Frame>) -> Result<usize> {
        let batch = Vec::from_iter(frames.into_iter().take(BATCH).map(|it| it.parts().map(IoSlice::new)));
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        match sendmmsg(socket, &mut self.headers, &batch, [None; BATCH], [], flags) {
            Ok(sent) => Ok(sent.count()),
            Err(Errno::ENOBUFS | Errno::EAGAIN) => Ok(0),
            Err(error) => Err(error).context("cannot send"),
        }
    }
}

/// Bound to no protocol, so that the kernel copies nothing to it.
fn packet_socket(interface: &str) -> Result<OwnedFd> {
    let link = getifaddrs()?
        .filter(|entry| entry.interface_name == interface)
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .with_context(|| format!("there is no interface {interface}"))?;
    let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
    setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER)?;
    bind(socket.as_raw_fd(), &link)?;
    Ok(socket)
}
