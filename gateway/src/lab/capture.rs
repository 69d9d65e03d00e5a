//! Captures a link at its switch, where each frame enters once, whichever path has sent it.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::SystemTime;

use anyhow::Result;

use super::Namespace;
use super::layout::End;
use super::packet_socket::PacketSocket;
use super::switch::port_name;
use crate::wire::pcapng::Writer;

/// So many frames are taken at once, so that a flood cannot keep the caller from its other work.
const BATCH: u64 = 256;

/// The file has an interface for each end of the link, and each frame is shown as leaving its sender's.
pub struct LinkCapture {
    socket: PacketSocket,
    file: Writer,
    /// Each port's number in the file, by its index.
    ports: HashMap<u32, u32>,
    pub frames: u64,
}

impl LinkCapture {
    pub fn begin(switch: &Namespace, ends: &[End], snap_len: u32) -> Result<Self> {
        let (mut file, mut ports) = (Writer::new(snap_len)?, HashMap::new());
        for (number, end) in ends.iter().enumerate() {
            // A host may have deleted its interface, and the port with it.
            if let Ok(index) = switch.index(&port_name(number)) {
                ports.insert(index, file.describe(index, || end.to_string())?);
            }
        }
        Ok(Self { socket: PacketSocket::open(switch)?, file, ports, frames: 0 })
    }

    /// The next part of the file, with no more than `limit` of the frames that wait.
    pub fn take(&mut self, limit: u64) -> Result<Vec<u8>> {
        for _ in 0..limit.min(BATCH) {
            let Some(frame) = self.socket.receive()? else { break };
            // The bridge itself receives a copy of each broadcast.
            if let Some(&interface) = self.ports.get(&frame.port) {
                self.file.write_sent(interface, frame.time, &frame.bytes)?;
                self.frames += 1;
            }
        }
        Ok(self.file.take())
    }

    /// The end of the file, and how many frames came too fast to be captured.
    pub fn finish(mut self) -> Result<(Vec<u8>, u64)> {
        let lost = self.socket.take_drops()?;
        self.file.finish(SystemTime::now(), lost)?;
        Ok((self.file.take(), lost))
    }
}

/// The descriptor is readable while frames wait.
impl AsFd for LinkCapture {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
