//! Sends frames through a packet socket.

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use gateway::lab::{Namespace, PATIENCE};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, bind, sendmmsg, socket};

use crate::frames::{Carriage, Direction, Flow, Frame, Step};

const BATCH: usize = 64;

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
        flows.iter().map(|&flow| self.carriage.encode(&self.macs, flow, self.direction, step)).collect()
    }

    /// Sends each frame once. One that finds the link's queue full is sent again.
    pub fn send(&self, mut frames: &[Frame]) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
        while !frames.is_empty() {
            let batch: Vec<_> =
                frames.iter().take(BATCH).map(|frame| [IoSlice::new(frame.bytes())]).collect();
            match sendmmsg(
                self.socket.as_raw_fd(),
                &mut headers,
                &batch,
                [None; BATCH],
                [],
                MsgFlags::empty(),
            ) {
                Ok(sent) => frames = &frames[sent.count()..],
                Err(Errno::ENOBUFS) => {
                    ensure!(Instant::now() < deadline, "the gateway has stopped taking packets");
                    std::thread::yield_now();
                }
                Err(error) => return Err(error).context("cannot send"),
            }
        }
        Ok(())
    }
}

/// Bound to no protocol, so that the kernel copies nothing to it.
fn packet_socket(interface: &str) -> Result<OwnedFd> {
    let link = getifaddrs()?
        .filter(|entry| entry.interface_name == interface)
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .with_context(|| format!("there is no interface {interface}"))?;
    let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
    bind(socket.as_raw_fd(), &link)?;
    Ok(socket)
}
