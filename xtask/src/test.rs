//! `cargo xtask test`: builds the tests as the user, and runs them as root.

use std::num::NonZero;
use std::process::Command;

use anyhow::Result;

use crate::system;

/// The Debian packages whose programs the tests run.
const PACKAGES: &[&str] =
    &["bpftool", "conntrack", "ethtool", "iproute2", "iputils-ping", "miniupnpc", "nftables", "tshark"];

/// Tests mostly wait, for a packet or a timer.
const TESTS_PER_CORE: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Run only the tests whose names contain this
    filter: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    system::install_packages(PACKAGES)?;
    let threads = std::thread::available_parallelism().map_or(1, NonZero::get) * TESTS_PER_CORE;
    let mut cargo = system::cargo();
    if system::succeeds(system::cargo().args(["nextest", "--version"])) {
        cargo.args(["nextest", "run", "--locked", "--workspace"]);
        run_tests_as_root(&mut cargo)?;
        cargo.arg(format!("--test-threads={threads}"));
    } else {
        cargo.args(["test", "--locked", "--workspace", "--no-fail-fast"]);
        run_tests_as_root(&mut cargo)?;
        cargo.arg("--").arg(format!("--test-threads={threads}"));
    }
    system::run(cargo.args(args.filter))
}

/// Has cargo start each test program through sudo, while the compiler stays the user's.
fn run_tests_as_root(cargo: &mut Command) -> Result<()> {
    if system::is_root() {
        return Ok(());
    }
    // Ask for the password once, before tests start side by side.
    system::run(&mut system::as_root("true"))?;
    cargo.args(["--config", r#"target.'cfg(target_os = "linux")'.runner = ["sudo", "--"]"#]);
    Ok(())
}
