//! `portgate demo`: builds a lab, shows a scenario working, and removes the lab.

use std::process::ExitCode;

use anyhow::Result;

use crate::lab::{Scenario, demo};

#[derive(clap::Args)]
pub struct Args {
    /// What to show
    #[arg(default_value = "cascade")]
    scenario: Scenario,
}

pub fn run(args: Args) -> Result<ExitCode> {
    demo::show(args.scenario, &std::env::current_exe()?, &mut std::io::stdout())?;
    Ok(ExitCode::SUCCESS)
}
