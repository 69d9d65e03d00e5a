//! `portgate lab capture`.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};

use crate::cli::capture_file::{CaptureFile, Sink, end_on_signal};
use crate::cli::{output, refuse};
use crate::lab::capture::LinkCapture;
use crate::lab::keeper::{self, Kept};

/// How often the capture looks whether its lab is still up. It would otherwise keep the link's switch alive.
const TICK: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// A link that `lab status` shows
    link: String,
    #[command(flatten)]
    file: CaptureFile,
    /// End after so many frames
    #[arg(short, long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

pub fn run(lab: &str, args: &Args) -> Result<ExitCode> {
    if let Some(why) = args.file.refusal("lab capture lan") {
        return refuse(&why);
    }
    let kept = Kept::find(lab)?;
    let (switch, ends) = (kept.switch_of(&args.link)?, &kept.link(&args.link)?.ends);
    let mut capture = LinkCapture::begin(&switch, ends, args.file.snap_len())?;
    let file = args.file.open()?;
    let (interrupted, on_signal) = UnixStream::pair()?;
    let mut sink = args.file.begin(file, end_on_signal(on_signal)?)?;
    let written = copy(lab, &mut capture, &mut sink, &interrupted, args.count.unwrap_or(u64::MAX));
    let (end, lost) = capture.finish()?;
    let written = written.and_then(|()| Ok(sink.write(&end)?));
    eprintln!("portgate: {} captured, {lost} lost", output::counted(sink.packets, "frame"));
    match written {
        // The reader has seen enough, as `head` has.
        Err(error)
            if error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == ErrorKind::BrokenPipe) => {}
        written => written.with_context(|| args.file.unwritable())?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Writes until the count is reached, `interrupted` closes, or the lab goes down.
fn copy(
    lab: &str,
    capture: &mut LinkCapture,
    sink: &mut Sink,
    interrupted: &UnixStream,
    count: u64,
) -> Result<()> {
    let (mut looked, mut ending) = (Instant::now(), None);
    loop {
        sink.write(&capture.take(count - capture.frames)?)?;
        if capture.frames == count {
            return Ok(());
        }
        let mut ready = [capture.as_fd(), interrupted.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        poll(&mut ready, TICK.as_millis() as u16)?;
        let [has_frames, is_interrupted] = ready.map(|it| it.any() == Some(true));
        // The frames that came before the signal belong in the file, but a flood must not keep it open.
        if is_interrupted && (!has_frames || ending.get_or_insert_with(Instant::now).elapsed() > TICK) {
            return Ok(());
        }
        if looked.elapsed() > TICK && !has_frames {
            if !keeper::names()?.contains(lab) {
                return Ok(());
            }
            looked = Instant::now();
        }
    }
}
