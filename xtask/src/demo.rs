//! `cargo xtask demo`: builds portgate as the user, and runs its demo as root.

use anyhow::Result;

use crate::{program, system};

#[derive(clap::Args)]
pub struct Args {
    /// What to show; `portgate demo --help` lists the scenarios [default: cascade]
    scenario: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    // The dev profile builds soonest, and the kernel moves the packets either way.
    let portgate = program::build("portgate", "dev")?;
    system::run(system::as_root(portgate).arg("demo").args(args.scenario))
}
