//! `cargo xtask bench`: builds portgate, the rig and its XDP programs, and runs the rig as root.

/// The rig's own options, so that a mistake in them is refused before the builds.
#[path = "../bench/src/options.rs"]
mod options;

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::ebpf::toolchain::Toolchain;
use crate::{program, system, test};

const PACKAGES: &[&str] = &["bpftool", "ethtool", "iproute2", "nftables"];
/// The peers that are daemons. To install one would start it as a service of the machine.
const UNPACKED: &[&str] = &["miniupnpd-nftables", "tayga"];
const TARGET: &str = "bpfel-unknown-none";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: options::Options,
    /// Measure nothing; run clippy on the benchmark's XDP programs
    #[arg(long, exclusive = true)]
    lint: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.lint {
        return system::run(cargo_for_programs("clippy")?.args(["--", "-D", "warnings"]));
    }
    system::install_packages(PACKAGES)?;
    UNPACKED.iter().try_for_each(|package| test::unpack(package))?;
    system::run(&mut cargo_for_programs("build")?)?;
    let profile = if args.options.dev { "dev" } else { "release" };
    let portgate = program::build("portgate", profile)?;
    let mut rig = system::as_root("env");
    // The unpacked peers are in the user's cache, not in root's.
    rig.arg(format!("XDG_CACHE_HOME={}", system::cache_dir()?.with_file_name("").display()));
    rig.arg(program::build("portgate-bench", profile)?);
    rig.arg("--portgate").arg(portgate);
    rig.arg("--programs").arg(target_dir().join(TARGET).join("release/bench"));
    rig.arg("--docs-dir").arg(system::workspace_root().join("docs/reference"));
    system::run(rig.args(std::env::args_os().skip_while(|word| word != "bench").skip(1)))
}

/// The data path's own, where the macros that both use are built already.
fn target_dir() -> PathBuf {
    system::workspace_root().join("gateway-ebpf/target")
}

fn cargo_for_programs(subcommand: &str) -> Result<Command> {
    let mut cargo = Toolchain::nightly().map_or_else(Toolchain::debian, Ok)?.cargo(subcommand)?;
    cargo
        .current_dir(system::workspace_root().join("xtask/bench-ebpf"))
        .args(["--release", "--locked", "--target", TARGET, "--target-dir"])
        .arg(target_dir())
        .env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-cpu=v3");
    Ok(cargo)
}
