//! `portgate capture`.

use std::fs::OpenOptions;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{self, ExitCode};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use anyhow::Context;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};

use super::selection::SessionFilters;
use super::{ConfigFile, output, refuse};
use crate::admin::{CaptureTerms, Pages, Query};
use crate::wire::pcapng;

/// libpcap's own bound, which every packet fits.
const WHOLE_PACKET: u32 = 262_144;
/// After Ctrl-C, a reader that takes nothing for so long is given up.
const PATIENCE_MS: u16 = 2000;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filters: SessionFilters,
    /// The pcapng file, or `-` for standard output
    #[arg(short, long, value_name = "FILE")]
    write: PathBuf,
    /// End after so many packets; one that is forwarded counts on each side
    #[arg(short, long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Keep only so many bytes of each packet; 0 keeps all
    #[arg(short, long, value_name = "BYTES", default_value_t = 0)]
    snap_length: u32,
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
    pub fn new(file: fs::File, is_interrupted: Arc<AtomicBool>) -> Self {
        Self { file, is_interrupted, packets: 0, is_given_up: false }
    }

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

pub fn run(file: &ConfigFile, args: Args) -> anyhow::Result<ExitCode> {
    let is_piped = args.write == Path::new("-");
    if is_piped && io::stdout().is_terminal() {
        return refuse(
            "pcapng is not for a terminal: pipe it, as in `portgate capture -w - | tcpdump -nr -`",
        );
    }
    // An existing file is emptied only once the capture has begun.
    let (is_new, name) = (!is_piped && !args.write.exists(), args.write.display());
    let target = open(&args.write, is_piped).with_context(|| format!("cannot write {name}"))?;
    let snap_len = snap_len(args.snap_length);
    let terms = CaptureTerms { selection: args.filters.selection(), snap_len, count: args.count };
    let begin = || -> anyhow::Result<_> {
        let mut pages = Pages::ask(&file.run_dir()?, &Query::Capture(terms))?;
        let is_interrupted = end_on_signal(pages.socket()?)?;
        Ok((pages.next_part()?, pages, is_interrupted))
    };
    let (mut part, mut pages, is_interrupted) = begin().inspect_err(|_| {
        if is_new {
            let _ = fs::remove_file(&args.write);
        }
    })?;
    if !is_piped && target.metadata()?.is_file() {
        target.set_len(0)?;
    }
    eprintln!("portgate: capturing until Ctrl-C");
    let (mut sink, mut lost) = (Sink::new(target, is_interrupted), 0);
    let mut copy = || -> anyhow::Result<()> {
        while let Some((counts, bytes)) = part.take() {
            match sink.write(&bytes) {
                // The reader has seen enough, as `head` has.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                written => written.with_context(|| format!("cannot write {name}"))?,
            }
            lost = counts.lost + counts.packets.saturating_sub(sink.packets);
            part = pages.next_part()?;
        }
        Ok(())
    };
    let copied = copy();
    eprintln!("portgate: {} captured, {lost} lost", output::counted(sink.packets, "packet"));
    copied.map(|()| ExitCode::SUCCESS)
}

/// How much of each packet is kept, given `--snap-length`.
pub fn snap_len(asked: u32) -> u32 {
    if asked == 0 { WHOLE_PACKET } else { asked.min(WHOLE_PACKET) }
}

/// Only the owner can read a new file, since packets may hold secrets.
pub fn open(path: &Path, is_piped: bool) -> io::Result<fs::File> {
    if is_piped {
        return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
    }
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)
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
