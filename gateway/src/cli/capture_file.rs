//! The pcapng file that `portgate capture` and `portgate lab capture` write.

use std::fs::{self, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{process, thread};

use anyhow::Context;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};

use crate::wire::pcapng;

/// libpcap's own bound, which every packet fits.
const WHOLE_PACKET: u32 = 262_144;
/// After Ctrl-C, a reader that takes nothing for so long is given up.
const PATIENCE_MS: u16 = 2000;

#[derive(clap::Args)]
pub struct CaptureFile {
    /// The pcapng file, or `-` for standard output
    #[arg(short, long, value_name = "FILE")]
    pub write: PathBuf,
    /// Keep only so many bytes of each packet; 0 keeps all
    #[arg(short, long, value_name = "BYTES", default_value_t = 0)]
    snap_length: u32,
}

impl CaptureFile {
    pub fn is_piped(&self) -> bool {
        self.write == Path::new("-")
    }

    /// Why the file cannot be written, if it is a terminal. The advice shows `command` in a pipe.
    pub fn refusal(&self, command: &str) -> Option<String> {
        (self.is_piped() && io::stdout().is_terminal()).then(|| {
            format!("pcapng is not for a terminal: pipe it, as in `portgate {command} -w - | tcpdump -nr -`")
        })
    }

    /// How much of each packet is kept.
    pub fn snap_len(&self) -> u32 {
        if self.snap_length == 0 { WHOLE_PACKET } else { self.snap_length.min(WHOLE_PACKET) }
    }

    /// Opens the file, and leaves what it holds. Only the owner can read a new one, since packets may hold secrets.
    pub fn open(&self) -> anyhow::Result<fs::File> {
        if self.is_piped() {
            io::stdout().as_fd().try_clone_to_owned().map(Into::into)
        } else {
            OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&self.write)
        }
        .with_context(|| self.unwritable())
    }

    /// Empties the opened file. The capture must have begun, so that a failed one loses no earlier file.
    pub fn begin(&self, file: fs::File, is_interrupted: Arc<AtomicBool>) -> io::Result<Sink> {
        if !self.is_piped() && file.metadata()?.is_file() {
            file.set_len(0)?;
        }
        eprintln!("portgate: capturing until Ctrl-C");
        Ok(Sink { file, is_interrupted, packets: 0, is_given_up: false })
    }

    /// The context for an error in writing.
    pub fn unwritable(&self) -> String {
        format!("cannot write {}", self.write.display())
    }
}

/// Where the file goes.
pub struct Sink {
    file: fs::File,
    is_interrupted: Arc<AtomicBool>,
    /// The packets that it has taken.
    pub packets: u64,
    /// Set once Ctrl-C has found the reader stuck. Nothing more is written then.
    is_given_up: bool,
}

impl Sink {
    pub fn write(&mut self, part: &[u8]) -> io::Result<()> {
        if self.file.metadata()?.is_file() {
            self.file.write_all(part)?;
            self.packets += pcapng::blocks(part).filter(|&(_, is_packet)| is_packet).count() as u64;
            return Ok(());
        }
        for (block, is_packet) in pcapng::blocks(part) {
            // A pipe that is ready takes this much without a wait.
            for piece in block.chunks(libc::PIPE_BUF) {
                if !self.await_reader()? {
                    return Ok(());
                }
                self.file.write_all(piece)?;
            }
            self.packets += u64::from(is_packet);
        }
        Ok(())
    }

    fn await_reader(&mut self) -> io::Result<bool> {
        while !self.is_given_up {
            let was_interrupted = self.is_interrupted.load(Relaxed);
            match poll(&mut [PollFd::new(self.file.as_fd(), PollFlags::POLLOUT)], PATIENCE_MS) {
                Ok(0) => self.is_given_up = was_interrupted,
                Ok(_) => return Ok(true),
                Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(false)
    }
}

/// On Ctrl-C or SIGTERM, sets the flag and shuts the socket, whose other end then finishes the file. A second signal ends the program.
pub fn end_on_signal(socket: UnixStream) -> anyhow::Result<Arc<AtomicBool>> {
    let (signals, is_interrupted) =
        (SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]), Arc::<AtomicBool>::default());
    signals.thread_block()?;
    let flag = is_interrupted.clone();
    thread::Builder::new().spawn(move || {
        let _ = signals.wait();
        flag.store(true, Relaxed);
        let _ = socket.shutdown(Shutdown::Write);
        let _ = signals.wait();
        process::exit(1);
    })?;
    Ok(is_interrupted)
}
