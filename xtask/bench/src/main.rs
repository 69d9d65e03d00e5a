//! The benchmark rig. `cargo xtask bench` builds it and runs it as root; docs/performance.md has
//! the method.

mod contender;
mod load;
mod machine;
mod packet_cost;
mod programs;
mod report;
mod statistics;
mod testbed;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, value_parser};

use crate::machine::Machine;
use crate::report::Report;

#[derive(Parser)]
#[command(about)]
struct Options {
    /// Flows through each gateway
    #[arg(long, value_parser = value_parser!(u16).range(1..=i64::from(load::MAX_FLOWS)))]
    flows: u16,
    /// Rounds to take the medians of
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// The `portgate` program to measure
    #[arg(long)]
    portgate: PathBuf,
    /// The object built from xtask/bench-ebpf
    #[arg(long)]
    programs: PathBuf,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let report = Report { machine: Machine::describe()?, packet_cost: packet_cost::measure(&options)? };
    if options.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        println!("{report}");
    }
    Ok(())
}
