//! `portgate reload`.

use std::process::ExitCode;

use super::{BAD_USAGE, ConfigFile, output};
use crate::admin::{self, Query, Reloaded, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<ExitCode> {
    let run_dir = file.run_dir()?;
    let outcome: Reloaded = admin::ask(&run_dir, &Query::Reload)?;
    if args.json {
        output::json(&outcome)?;
    }
    if let Some(error) = &outcome.error {
        eprintln!("portgate: the reload failed: {error}");
        return Ok(if outcome.invalid_file { ExitCode::from(BAD_USAGE) } else { ExitCode::FAILURE });
    }
    let read = outcome.file.unwrap_or_default();
    if !args.json {
        output::line(format_args!("reloaded {}", read.display()))?;
    }
    if file.is_used() && file.path().canonicalize().ok() != read.canonicalize().ok() {
        eprintln!(
            "portgate: warning: the daemon's file is {}, not {}",
            read.display(),
            file.path().display()
        );
    }
    let status: Status = admin::ask(&run_dir, &Query::Status)?;
    for name in &status.absent_interfaces {
        eprintln!("portgate: warning: there is no interface `{name}`; the daemon waits for it");
    }
    for trouble in status.forward_troubles.iter().filter(|trouble| !trouble.in_force) {
        eprintln!("portgate: warning: the forward of {trouble}");
    }
    Ok(ExitCode::SUCCESS)
}
