//! The benchmark rig. The supported interface is the `portgate-bench` program, and docs/reference/benchmark.md has
//! its method.

mod addressing;
mod agenda;
mod bindings;
mod compare;
mod conformance;
mod contender;
mod cost;
mod daemon;
mod foreign;
mod frame_size;
mod frames;
mod interrupt;
mod kind;
mod layout;
mod load;
mod machine;
mod measures;
mod napi;
mod nat_file;
mod nics;
mod opening;
mod options;
mod pace;
mod pcp_client;
mod pcp_message;
mod program;
mod report;
mod rig;
mod roster;
mod search;
mod server;
mod shape;
mod sink;
mod site;
mod socket_lab;
mod station;
mod statistics;
mod subject;
mod tayga;
mod testbed;
mod tester;
mod upnp_client;

/// What the targets in `fuzz/` call.
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;
use gateway::lab::{ConfigError, require_root, supervise_if_asked};

use crate::agenda::Agenda;
use crate::options::{Command, Options};
use crate::report::Report;
use crate::rig::Rig;
use crate::roster::Roster;

#[derive(Parser)]
#[command(name = "portgate-bench", about, version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(flatten)]
    options: Options,
    /// The portgate to measure [default: the one beside this program, or else on the path]
    #[arg(long, value_name = "FILE")]
    portgate: Option<PathBuf>,
    /// Where `--docs` and `--kernel` write. `cargo xtask bench` gives it
    #[arg(long, hide = true)]
    docs_dir: Option<PathBuf>,
}

/// Exit status: 0 done, 1 a measure or a contender gave no figure, 2 bad usage or a bad file.
pub fn main() -> ExitCode {
    supervise_if_asked().unwrap_or_else(|| match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("portgate-bench: {error:#}");
            ExitCode::from(if error.is::<ConfigError>() { 2 } else { 1 })
        }
    })
}

fn run(Arguments { options, portgate, docs_dir }: Arguments) -> Result<()> {
    let bad_input = |error| ConfigError(format!("{error:#}"));
    if let Some(Command::Compare(runs)) = &options.command {
        return Ok(compare::run(runs).map_err(bad_input)?);
    }
    ensure!(
        docs_dir.is_some() || !(options.docs || options.kernel.is_some()),
        ConfigError("--docs and --kernel need portgate's source: run `cargo xtask bench` there".into())
    );
    let roster = Roster::load(&options.nat)?;
    let (agenda, portgate) = (Agenda::new(&options, &roster)?, program::portgate(portgate.as_deref())?);
    require_root()?;
    report::check_destinations(&options).map_err(bad_input)?;
    interrupt::watch()?;
    let rig = Rig::new(&options, portgate, roster)?;
    let mut report = Report::new(&options)?;
    report.add_versions(&rig.portgate);
    report.nats = rig.roster.present().into_iter().map(Into::into).collect();
    agenda.run(&rig, &mut report);
    drop(rig);
    let delivered = report.deliver(&options);
    // A guest can write only to the folder that it was given, from which `cargo xtask bench` takes the pages.
    match docs_dir {
        Some(folder) if options.kernel.is_some() => report.write_folder(&folder)?,
        Some(folder) if options.docs => report.write_docs(&folder)?,
        _ => {}
    }
    delivered?;
    let failures: Vec<_> = report.failures.iter().map(|(name, why)| format!("{name}: {why}")).collect();
    ensure!(failures.is_empty(), "these gave no figure:\n{}", failures.join("\n"));
    Ok(())
}
