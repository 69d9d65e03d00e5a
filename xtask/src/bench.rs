//! `cargo xtask bench`: builds portgate, the rig and its XDP programs, and runs the rig as root.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::ebpf::toolchain::Toolchain;
use crate::{program, system};

/// The Debian packages of the peers.
const PACKAGES: &[&str] = &["nftables"];
const TARGET: &str = "bpfel-unknown-none";

#[derive(clap::Args)]
pub struct Args {
    /// Flows through each gateway; a round sends one packet of each. One address has 64512 ports
    #[arg(long, default_value_t = 60_000, value_parser = clap::value_parser!(u16).range(1..=64_512))]
    flows: u16,
    /// Rounds to take the medians of
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Measure nothing; run clippy on the benchmark's XDP programs
    #[arg(long, conflicts_with_all = ["flows", "rounds", "json"])]
    lint: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.lint {
        return system::run(cargo_for_programs("clippy")?.args(["--", "-D", "warnings"]));
    }
    system::install_packages(PACKAGES)?;
    system::run(&mut cargo_for_programs("build")?)?;
    let portgate = program::build("portgate", "release")?;
    let mut rig = system::as_root(program::build("portgate-bench", "release")?);
    rig.arg("--portgate").arg(portgate);
    rig.arg("--programs").arg(programs_dir().join("target").join(TARGET).join("release/bench"));
    rig.args([format!("--flows={}", args.flows), format!("--rounds={}", args.rounds)]);
    system::run(rig.args(args.json.then_some("--json")))
}

fn programs_dir() -> PathBuf {
    system::workspace_root().join("xtask/bench-ebpf")
}

fn cargo_for_programs(subcommand: &str) -> Result<Command> {
    let mut cargo = Toolchain::nightly().map_or_else(Toolchain::debian, Ok)?.cargo(subcommand)?;
    cargo
        .current_dir(programs_dir())
        .args(["--release", "--locked", "--target", TARGET, "--target-dir", "target"])
        .env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-cpu=v3");
    Ok(cargo)
}
