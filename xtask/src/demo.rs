//! `cargo xtask demo`: builds portgate as the user, and runs its demo as root.

use anyhow::Result;

use crate::{portgate, system};

#[derive(clap::Args)]
pub struct Args {
    /// What to show; `portgate demo --help` lists the scenarios [default: cascade]
    scenario: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    // The dev profile builds soonest, and the kernel moves the packets either way.
    let program = portgate::build("dev")?;
    system::run(system::as_root(program).arg("demo").args(args.scenario))
}
