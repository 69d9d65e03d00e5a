//! `portgate capture`.

use std::fs;
use std::io::ErrorKind;
use std::process::ExitCode;

use anyhow::Context;

use super::capture_file::{CaptureFile, end_on_signal};
use super::selection::SessionFilters;
use super::{ConfigFile, output, refuse};
use crate::admin::{CaptureTerms, Pages, Query};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filters: SessionFilters,
    #[command(flatten)]
    file: CaptureFile,
    /// End after so many packets; one that is forwarded counts on each side
    #[arg(short, long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

pub fn run(file: &ConfigFile, args: Args) -> anyhow::Result<ExitCode> {
    if let Some(why) = args.file.refusal("capture") {
        return refuse(&why);
    }
    let is_new = !args.file.is_piped() && !args.file.write.exists();
    let (target, snap_len) = (args.file.open()?, args.file.snap_len());
    let terms = CaptureTerms { selection: args.filters.selection(), snap_len, count: args.count };
    let begin = || -> anyhow::Result<_> {
        let mut pages = Pages::ask(&file.run_dir()?, &Query::Capture(terms))?;
        let is_interrupted = end_on_signal(pages.socket()?)?;
        Ok((pages.next_part()?, pages, is_interrupted))
    };
    let (mut part, mut pages, is_interrupted) = begin().inspect_err(|_| {
        if is_new {
            let _ = fs::remove_file(&args.file.write);
        }
    })?;
    let (mut sink, mut lost) = (args.file.begin(target, is_interrupted)?, 0);
    let mut copy = || -> anyhow::Result<()> {
        while let Some((counts, bytes)) = part.take() {
            match sink.write(&bytes) {
                // The reader has seen enough, as `head` has.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                written => written.with_context(|| args.file.unwritable())?,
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
