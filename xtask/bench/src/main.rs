//! The benchmark rig. `cargo xtask bench` builds it and runs it as root; docs/reference/performance.md has
//! the method.

mod addressing;
mod bindings;
mod compare;
mod contender;
mod cost;
mod daemon;
mod frames;
mod layout;
mod load;
mod machine;
mod measures;
mod options;
mod pcp_client;
mod programs;
mod report;
mod rig;
mod server;
mod shape;
mod site;
mod statistics;
mod tayga;
mod testbed;
mod tester;
mod upnp_client;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{CommandFactory, FromArgMatches, Parser, ValueEnum};

use crate::options::{Compare, Measure, Options};
use crate::report::Report;
use crate::rig::Rig;

#[derive(Parser)]
#[command(about, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(flatten)]
    options: Options,
    /// The `portgate` program to measure
    #[arg(long)]
    portgate: PathBuf,
    /// The object built from xtask/bench-ebpf
    #[arg(long)]
    programs: PathBuf,
    /// Where `--docs` writes
    #[arg(long)]
    docs_dir: PathBuf,
}

fn main() -> Result<()> {
    if let Some(("compare", matches)) = Arguments::command().get_matches().subcommand() {
        return compare::run(&Compare::from_arg_matches(matches)?).or_else(refuse);
    }
    let Arguments { options, portgate, programs, docs_dir } = Arguments::parse();
    report::check_destinations(&options).or_else(refuse)?;
    let rig = Rig::new(&options, portgate, programs)?;
    let mut report = Report::new(&options)?;
    report.add_versions(&rig.portgate);
    let chosen = chosen(&options);
    for (number, &measure) in chosen.iter().enumerate() {
        rig.announce(format!("{}/{} {measure}", number + 1, chosen.len()));
        report.run(measure, || measures::run(measure, &rig));
    }
    drop(rig);
    let delivered = report.deliver(&options);
    // A guest can write only to the folder that it was given, from which `cargo xtask bench` takes the pages.
    if options.kernel.is_some() {
        report.write_folder(&docs_dir)?;
    } else if options.docs {
        report.write_docs(&docs_dir)?;
    }
    delivered?;
    let failures: Vec<_> = report.failures.iter().map(|(name, why)| format!("{name}: {why}")).collect();
    ensure!(failures.is_empty(), "these measures gave no figure:\n{}", failures.join("\n"));
    Ok(())
}

/// Bad input has the status that clap gives a bad option.
fn refuse(error: anyhow::Error) -> Result<()> {
    eprintln!("error: {error:#}");
    std::process::exit(2)
}

fn chosen(options: &Options) -> Vec<Measure> {
    let is_chosen = |measure: &Measure| match (&options.only[..], &options.nics) {
        ([], None) => *measure != Measure::Nics,
        ([], Some(_)) => *measure == Measure::Nics,
        (only, _) => only.contains(measure),
    };
    Measure::value_variants().iter().copied().filter(is_chosen).collect()
}
