//! The load: small UDP packets, one for each flow, sent through a packet socket.

use std::io::IoSlice;
use std::net::SocketAddrV4;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use etherparse::PacketBuilder;
use gateway::lab::{Namespace, PATIENCE};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, bind, sendmmsg, socket};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

const FIRST_PORT: u16 = 1024;
/// Each flow takes a port of the gateway's one address.
pub const MAX_FLOWS: u16 = u16::MAX - FIRST_PORT + 1;
/// The smallest Ethernet frame, without its checksum.
pub const FRAME_BYTES: usize = 60;
const PAYLOAD: [u8; FRAME_BYTES - 14 - 20 - 8] = *b"portgate benchmark";
const BATCH: usize = 64;

pub type Frame = [u8; FRAME_BYTES];

/// The flows' internal ports, in the order that `seed` picks.
///
/// Traffic that came in the order in which its flows were made would walk the gateway's memory in
/// sequence, and the CPU would prefetch every entry.
pub fn shuffled_ports(flows: u16, seed: u64) -> Vec<u16> {
    let mut ports: Vec<u16> = (FIRST_PORT..=u16::MAX).take(flows.into()).collect();
    ports.shuffle(&mut StdRng::seed_from_u64(seed));
    ports
}

/// Sends from one host's interface to the interface at the other end of its link.
pub struct Sender {
    socket: OwnedFd,
    source: [u8; 6],
    destination: [u8; 6],
}

impl Sender {
    pub fn new(host: &Namespace, interface: &str, next_hop: [u8; 6]) -> Result<Self> {
        let socket = host.run(|| packet_socket(interface)).context("cannot open a packet socket")?;
        Ok(Self { socket, source: host.mac(interface)?, destination: next_hop })
    }

    pub fn frame(&self, from: SocketAddrV4, to: SocketAddrV4) -> Frame {
        let mut frame = [0; FRAME_BYTES];
        PacketBuilder::ethernet2(self.source, self.destination)
            .ipv4(from.ip().octets(), to.ip().octets(), 64)
            .udp(from.port(), to.port())
            .write(&mut frame.as_mut_slice(), &PAYLOAD)
            .expect("the payload is sized to fill the frame");
        frame
    }

    /// Sends each frame once. One that finds the link's queue full is sent again.
    pub fn send(&self, mut frames: &[Frame]) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
        while !frames.is_empty() {
            let batch: Vec<_> = frames.iter().take(BATCH).map(|frame| [IoSlice::new(frame)]).collect();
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
