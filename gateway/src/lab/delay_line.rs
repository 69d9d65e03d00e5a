//! A thread that forwards a link's frames in place of its bridge. It does loss and delay for a kernel that has no netem, and
//! the rate too if the link is [slow](Impairment::is_slow).

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::time::TimeSpec;

use super::Namespace;
use super::packet_socket::{Frame, PacketSocket};
use super::plan::Impairment;

/// What is on its way over one link. Frames beyond it are dropped.
const MAX_HELD_BYTES: usize = 64 << 20;
/// What holding a frame takes beside its bytes.
const BYTES_OF_A_FRAME: usize = 128;
/// With more source addresses than this, the line forgets them all and learns again.
const MAX_STATIONS: usize = 4096;
/// After reading so many frames, the line sends those that are due.
const BATCH: usize = 64;
/// A port's queue holds two full frames beyond its time, since on the slowest links that time is less than one takes.
const SPARE_QUEUE_BYTES: usize = 2 * 1514;

/// Dropping this value ends the thread.
pub struct DelayLine {
    _keeps_thread: PipeWriter,
}

impl DelayLine {
    pub fn start(switch: &Namespace, ports: &[&str], impairment: Impairment) -> Result<Self> {
        let ports = ports.iter().map(|port| switch.index(port)).collect::<Result<_>>()?;
        let (socket, (dropped, keep)) = (PacketSocket::open(switch)?, io::pipe()?);
        let (stations, held, queued, idle_at) = Default::default();
        let forwarder =
            Forwarder { socket, ports, impairment, stations, held, held_bytes: 0, queued, idle_at };
        thread::Builder::new().name("delay line".into()).spawn(move || forwarder.run(&dropped))?;
        Ok(Self { _keeps_thread: keep })
    }
}

struct Forwarder {
    socket: PacketSocket,
    ports: Vec<u32>,
    impairment: Impairment,
    /// The port beyond which each MAC address was last seen.
    stations: HashMap<Vec<u8>, u32>,
    /// Each frame with the time at which it is due.
    held: VecDeque<(Instant, Frame)>,
    held_bytes: usize,
    /// On a slow link, the frames that have had their delay, by the time of their last bit and by their port.
    queued: BTreeMap<(Instant, u32), Arc<Frame>>,
    /// When each port will have sent all that is queued for it.
    idle_at: HashMap<u32, Instant>,
}

impl Forwarder {
    fn run(mut self, dropped: &PipeReader) {
        loop {
            let due = [self.held.front().map(|it| it.0), self.queued.keys().next().map(|it| it.0)];
            let wait =
                due.into_iter().flatten().min().map(|due| due.saturating_duration_since(Instant::now()));
            let mut ready =
                [dropped.as_fd(), self.socket.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            match ppoll(&mut ready, wait.map(TimeSpec::from_duration), None) {
                Ok(_) | Err(Errno::EINTR) if ready[0].any() != Some(true) => {}
                _ => return,
            }
            for _ in 0..BATCH {
                let Ok(Some(frame)) = self.socket.receive() else { break };
                self.hold(frame);
            }
            let now = Instant::now();
            while let Some((due, frame)) = self.held.pop_front_if(|(due, _)| *due <= now) {
                self.held_bytes -= BYTES_OF_A_FRAME + frame.bytes.len();
                self.forward(&Arc::new(frame), due);
            }
            while let Some(first) = self.queued.first_entry().filter(|first| first.key().0 <= now) {
                let ((_, port), frame) = first.remove_entry();
                let _ = self.socket.send(&frame, port);
            }
        }
    }

    fn hold(&mut self, frame: Frame) {
        if self.stations.get(frame.source()) != Some(&frame.port) {
            if self.stations.len() >= MAX_STATIONS {
                self.stations.clear();
            }
            self.stations.insert(frame.source().into(), frame.port);
        }
        if self.held_bytes < MAX_HELD_BYTES {
            // The time that the frame has spent in the socket is part of its delay.
            let waited = SystemTime::now().duration_since(frame.time).unwrap_or_default();
            self.held_bytes += BYTES_OF_A_FRAME + frame.bytes.len();
            self.held.push_back((Instant::now() + self.impairment.delay.saturating_sub(waited), frame));
        }
    }

    fn forward(&mut self, frame: &Arc<Frame>, due: Instant) {
        let is_multicast = frame.destination()[0] & 1 != 0;
        let known = self.stations.get(frame.destination()).filter(|_| !is_multicast);
        for &port in known.map_or(&self.ports[..], std::slice::from_ref) {
            if port == frame.port || rand::random_bool(self.impairment.loss / 100.0) {
                continue;
            }
            let Some(rate) = self.impairment.rate.filter(|_| self.impairment.is_slow()) else {
                // A port that is cut, or whose queue is full, loses the frame.
                let _ = self.socket.send(frame, port);
                continue;
            };
            let time_of = |bytes: usize| Duration::from_nanos(bytes as u64 * 8_000_000_000 / rate);
            let idle_at = self.idle_at.entry(port).or_insert(due);
            if idle_at.saturating_duration_since(due) <= Impairment::QUEUE_TIME + time_of(SPARE_QUEUE_BYTES) {
                *idle_at = due.max(*idle_at) + time_of(frame.bytes.len());
                self.queued.insert((*idle_at, port), frame.clone());
            }
        }
    }
}
