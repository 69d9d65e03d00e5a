//! Copies what the slow path says about new flows and drops, through aya-log, into the daemon's log.

use std::io::{self, PipeReader, PipeWriter};
use std::net::SocketAddrV4;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Array, MapData};
use aya_log::EbpfLogger;
use gateway_common::endpoint::Address;
use gateway_common::stand_in::StandIn;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tracing::Level;

use super::stand_ins::host_at;
use super::sys::Table;
use crate::net::{Host, Internal, Port};

/// The ring buffer that aya-log declares.
pub const RING: &str = "AYA_LOGS";

pub fn is_wanted() -> bool {
    tracing::enabled!(Level::TRACE)
}

/// The size of [`RING`]. A line that finds it full is lost, and the packet goes on.
pub fn ring_bytes() -> u32 {
    // The loader rounds the smaller size up to one page.
    if is_wanted() { 1 << 20 } else { 1 }
}

/// A thread that reads the ring until this value is dropped. A flood of new flows then delays no request.
pub struct Reader {
    _alive: PipeWriter,
}

impl Reader {
    /// Takes the ring from `object`, whose programs must be loaded by now.
    pub fn start(object: &mut Ebpf, maps: &Path) -> Result<Self> {
        let tried = object.take_map("trace_lines").context("the object counts no lines")?.try_into()?;
        let losses = Losses { tried, received: Arc::default(), reported: 0 };
        let received = Arc::clone(&losses.received);
        let lines = Lines { stand_ins: Table::open(&maps.join("stand_ins"))?, received };
        let (logger, (ended, alive)) = (EbpfLogger::init_with_logger(object, lines)?, io::pipe()?);
        thread::Builder::new().name("trace".into()).spawn(move || read(logger, losses, &ended))?;
        Ok(Self { _alive: alive })
    }
}

fn read(mut logger: EbpfLogger<Lines>, mut losses: Losses, ended: &PipeReader) {
    let mut timeout = PollTimeout::NONE;
    loop {
        let mut sources = [logger.as_fd(), ended.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let polled = poll(&mut sources, timeout);
        let is_over = sources[1].any() == Some(true) || polled.is_err_and(|error| error != Errno::EINTR);
        let tried = losses.tried();
        logger.flush();
        // The lines tried and the lines received can be compared only if no line came during the flush.
        // Otherwise the thread looks again soon.
        timeout = if losses.tried() == tried {
            losses.report(tried);
            PollTimeout::NONE
        } else {
            PollTimeout::from(100u8)
        };
        if is_over {
            return;
        }
    }
}

/// Finds how many lines a full ring has lost.
struct Losses {
    /// The programs count a line here after they have written it, or have failed to.
    tried: Array<MapData, u64>,
    received: Arc<AtomicU64>,
    reported: u64,
}

impl Losses {
    fn tried(&self) -> u64 {
        self.tried.get(&0, 0).unwrap_or_default()
    }

    fn report(&mut self, tried: u64) {
        let lost = tried.saturating_sub(self.received.load(Ordering::Relaxed));
        if lost > self.reported {
            tracing::warn!(
                "the trace lost {} lines: they came faster than it could log them",
                lost - self.reported
            );
            self.reported = lost;
        }
    }
}

struct Lines {
    stand_ins: Table<Address, StandIn>,
    received: Arc<AtomicU64>,
}

impl log::Log for Lines {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        let line = tidy(&record.args().to_string(), |address| host_at(&self.stand_ins, address));
        self.received.fetch_add(1, Ordering::Relaxed);
        tracing::trace!("flow: {line}");
    }

    fn flush(&self) {}
}

/// Takes out the spaces that fill the programs' texts, and names each host that has a stand-in address.
fn tidy(line: &str, host_at: impl Fn(Address) -> Host) -> String {
    let name = |word: &str| {
        let text = word.trim_end_matches(':');
        let Ok(endpoint) = text.parse::<SocketAddrV4>() else { return word.to_owned() };
        let host = host_at((*endpoint.ip()).into());
        let tunnel = host.tunnel.map(|b4| format!(" behind {b4}")).unwrap_or_default();
        format!("{}{tunnel}{}", Internal { host, port: Port(endpoint.port()) }, &word[text.len()..])
    };
    Vec::from_iter(line.split_whitespace().map(name)).join(" ")
}
