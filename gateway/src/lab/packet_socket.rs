//! Reads the frames that enter a switch, and sends frames from its ports.
#![allow(unsafe_code)]

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, SystemTime};
use std::{mem, ptr};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use super::Namespace;

/// `struct virtio_net_hdr`, which says what the sender has left to an offload.
const OFFLOAD_HEADER: usize = 10;
/// `VIRTIO_NET_HDR_F_NEEDS_CSUM`, and the offset of `csum_start`.
const NEEDS_CHECKSUM: u8 = 1;
const CHECKSUM_START: usize = 6;
const MACS_LEN: usize = 12;
const VLAN_TAG_LEN: u16 = 4;
/// The largest frame that segmentation offload makes, with room for its headers.
const MAX_FRAME: usize = (64 << 10) + 256;
const BUFFER_BYTES: usize = 16 << 20;
const PACKET_IGNORE_OUTGOING: libc::c_int = 23;

/// An `AF_PACKET` socket on all of a namespace's interfaces. It never blocks.
pub struct PacketSocket {
    socket: Socket,
    buffer: Vec<u8>,
}

pub struct Frame {
    /// The index of the interface that it came in by.
    pub port: u32,
    pub time: SystemTime,
    offloads: [u8; OFFLOAD_HEADER],
    pub bytes: Vec<u8>,
}

impl PacketSocket {
    pub fn open(switch: &Namespace) -> io::Result<Self> {
        let every_protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let socket =
            switch.run(|| Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(every_protocol)))?;
        for option in [PACKET_IGNORE_OUTGOING, libc::PACKET_VNET_HDR, libc::PACKET_AUXDATA] {
            let on: libc::c_int = 1;
            let (value, len) = (ptr::from_ref(&on).cast(), size_of_val(&on) as libc::socklen_t);
            // SAFETY: the value is an int that outlives the call, as each of these options takes.
            check(unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, value, len) }
                as isize)?;
        }
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)?;
        Ok(Self { socket, buffer: vec![0; OFFLOAD_HEADER + MAX_FRAME] })
    }

    /// The next frame that waits, if any.
    pub fn receive(&mut self) -> io::Result<Option<Frame>> {
        loop {
            match self.receive_any() {
                Ok(None) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                // The header has no words for this frame's offload, and the kernel has dropped it.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
                received => return received,
            }
        }
    }

    /// `None` for a frame that is not wanted.
    fn receive_any(&mut self) -> io::Result<Option<Frame>> {
        // SAFETY: both are plain C structures, for which all zeros is a value.
        let (mut sender, mut message): (libc::sockaddr_ll, libc::msghdr) = unsafe { mem::zeroed() };
        let mut data = libc::iovec { iov_base: self.buffer.as_mut_ptr().cast(), iov_len: self.buffer.len() };
        let mut control = [0_u64; 16];
        (message.msg_name, message.msg_namelen) =
            (ptr::from_mut(&mut sender).cast(), size_of_val(&sender) as _);
        (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
        (message.msg_control, message.msg_controllen) =
            (control.as_mut_ptr().cast(), size_of_val(&control) as _);
        // SAFETY: each pointer in the message leads to as many writable bytes as the length beside it says.
        let len = check(unsafe { libc::recvmsg(self.socket.as_raw_fd(), &mut message, 0) })?;
        // Outgoing frames may have been queued before the socket was told to ignore them.
        let whole =
            self.buffer[..len].split_first_chunk().filter(|_| sender.sll_pkttype != libc::PACKET_OUTGOING);
        let Some((&offloads, bytes)) = whole.filter(|(_, bytes)| bytes.len() >= MACS_LEN) else {
            return Ok(None);
        };
        let (port, time) = (sender.sll_ifindex as u32, SystemTime::now());
        let mut frame = Frame { port, time, offloads, bytes: bytes.to_vec() };
        // SAFETY: the kernel has filled the control buffer, and each message in it has the type that its header names.
        unsafe {
            let mut header = libc::CMSG_FIRSTHDR(&message);
            while let Some(libc::cmsghdr { cmsg_level, cmsg_type, .. }) = header.as_ref() {
                let data = libc::CMSG_DATA(header);
                match (*cmsg_level, *cmsg_type) {
                    (libc::SOL_PACKET, libc::PACKET_AUXDATA) => {
                        frame.restore_tag(ptr::read_unaligned(data.cast()))
                    }
                    (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                        let time: libc::timespec = ptr::read_unaligned(data.cast());
                        frame.time =
                            SystemTime::UNIX_EPOCH + Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
                    }
                    _ => {}
                }
                header = libc::CMSG_NXTHDR(&message, header);
            }
        }
        Ok(Some(frame))
    }

    /// Hands the frame to the qdisc of the interface with this index.
    pub fn send(&self, frame: &Frame, port: u32) -> io::Result<()> {
        // SAFETY: both are plain C structures, for which all zeros is a value.
        let (mut to, mut message): (libc::sockaddr_ll, libc::msghdr) = unsafe { mem::zeroed() };
        (to.sll_family, to.sll_ifindex) = (libc::AF_PACKET as u16, port as i32);
        let mut parts = [IoSlice::new(&frame.offloads), IoSlice::new(&frame.bytes)];
        (message.msg_name, message.msg_namelen) = (ptr::from_mut(&mut to).cast(), size_of_val(&to) as _);
        (message.msg_iov, message.msg_iovlen) = (parts.as_mut_ptr().cast(), parts.len() as _);
        // SAFETY: an `IoSlice` is laid out as an `iovec`, and all that the message points to outlives the call.
        check(unsafe { libc::sendmsg(self.socket.as_raw_fd(), &message, 0) }).map(drop)
    }

    /// How many frames have found the socket full since the last call.
    pub fn take_drops(&self) -> io::Result<u64> {
        let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let (value, mut len) = (ptr::from_mut(&mut counts).cast(), size_of::<libc::tpacket_stats>() as _);
        let socket = self.socket.as_raw_fd();
        let result =
            // SAFETY: the kernel writes no more than `len` bytes, which is the size of `counts`.
            unsafe { libc::getsockopt(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS, value, &mut len) };
        check(result as isize)?;
        Ok(counts.tp_drops.into())
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Frame {
    pub fn destination(&self) -> &[u8] {
        &self.bytes[..6]
    }

    pub fn source(&self) -> &[u8] {
        &self.bytes[6..MACS_LEN]
    }

    /// The kernel takes the outer VLAN tag off before any socket sees a frame.
    fn restore_tag(&mut self, about: libc::tpacket_auxdata) {
        if about.tp_status & libc::TP_STATUS_VLAN_VALID == 0 {
            return;
        }
        let tag = [about.tp_vlan_tpid, about.tp_vlan_tci].into_iter().flat_map(u16::to_be_bytes);
        self.bytes.splice(MACS_LEN..MACS_LEN, tag);
        if self.offloads[0] & NEEDS_CHECKSUM != 0 {
            let start = &mut self.offloads[CHECKSUM_START..][..2];
            let moved = u16::from_ne_bytes([start[0], start[1]]).wrapping_add(VLAN_TAG_LEN);
            start.copy_from_slice(&moved.to_ne_bytes());
        }
    }
}

fn check(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
