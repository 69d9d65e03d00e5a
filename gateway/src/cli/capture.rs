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
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, thread};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};

use super::selection::SessionFilters;
use super::{ConfigFile, output, refuse};
use crate::admin::{CaptureTerms, Pages, Query};

/// libpcap's own bound, which every packet fits.
const WHOLE_PACKET: u32 = 262_144;
/// After Ctrl-C, a reader that takes nothing for so long is given up.
const PATIENCE: Duration = Duration::from_secs(2);
/// A write of this much returns as soon as a reader has taken anything.
const PIECE: usize = 1 << 16;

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

/// What the thread that waits for signals knows of the capture.
#[derive(Default)]
struct Progress {
    packets: AtomicU64,
    lost: AtomicU64,
    /// It rises before each write and after it, so it is odd while one waits for the reader.
    writes: AtomicU64,
}

impl Progress {
    fn report(&self) {
        let packets = output::counted(self.packets.load(Relaxed), "packet");
        eprintln!("portgate: {packets} captured, {} lost", self.lost.load(Relaxed));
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
    let mut sink = open(&args.write, is_piped).with_context(|| format!("cannot write {name}"))?;
    let snap_len = if args.snap_length == 0 { WHOLE_PACKET } else { args.snap_length.min(WHOLE_PACKET) };
    let terms = CaptureTerms { selection: args.filters.selection(), snap_len, count: args.count };
    let begin = || -> anyhow::Result<_> {
        let mut pages = Pages::ask(&file.run_dir()?, &Query::Capture(terms))?;
        let progress = Arc::new(Progress::default());
        end_on_signal(pages.socket()?, progress.clone())?;
        Ok((pages.next_part()?, pages, progress))
    };
    let (mut part, mut pages, progress) = begin().inspect_err(|_| {
        if is_new {
            let _ = fs::remove_file(&args.write);
        }
    })?;
    if !is_piped && sink.metadata()?.is_file() {
        sink.set_len(0)?;
    }
    eprintln!("portgate: capturing until Ctrl-C");
    let mut copy = || -> anyhow::Result<()> {
        while let Some((counts, bytes)) = part.take() {
            progress.packets.store(counts.packets, Relaxed);
            progress.lost.store(counts.lost, Relaxed);
            for piece in bytes.chunks(PIECE) {
                progress.writes.fetch_add(1, Relaxed);
                match sink.write_all(piece) {
                    Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                    written => written.with_context(|| format!("cannot write {name}"))?,
                }
                progress.writes.fetch_add(1, Relaxed);
            }
            part = pages.next_part()?;
        }
        Ok(())
    };
    let copied = copy();
    progress.report();
    copied.map(|()| ExitCode::SUCCESS)
}

/// Only the owner can read a new file, since packets may hold secrets.
fn open(path: &Path, is_piped: bool) -> io::Result<fs::File> {
    if is_piped {
        return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
    }
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// On Ctrl-C or SIGTERM, has the daemon send the rest of the file and its end.
fn end_on_signal(socket: UnixStream, progress: Arc<Progress>) -> anyhow::Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    let wait = move || {
        let _ = signals.wait();
        let _ = socket.shutdown(Shutdown::Write);
        // A second signal ends the program at once.
        let _ = signals.thread_unblock();
        loop {
            let writes = progress.writes.load(Relaxed);
            thread::sleep(PATIENCE);
            if !writes.is_multiple_of(2) && progress.writes.load(Relaxed) == writes {
                progress.report();
                eprintln!("portgate: the reader has not taken them all");
                process::exit(1);
            }
        }
    };
    Ok(thread::Builder::new().spawn(wait).map(drop)?)
}
