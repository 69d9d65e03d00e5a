//! `cargo xtask test`: builds the tests as the user, and runs them as root.

use std::fs;
use std::num::NonZero;
use std::process::Command;

use anyhow::Result;

use crate::system;

/// The Debian packages whose programs the tests run.
const PACKAGES: &[&str] = &[
    "bpftool",
    "conntrack",
    "ethtool",
    "iproute2",
    "iputils-ping",
    "miniupnpc",
    "natpmpc",
    "nftables",
    "python3-libtorrent",
    "tshark",
];

/// Daemons that the tests start themselves. To install one would start it as a service of the machine.
/// `nftables` brings the libraries that miniupnpd needs.
const UNPACKED: &[&str] = &["miniupnpd-nftables"];

/// Tests mostly wait, for a packet or a timer.
const TESTS_PER_CORE: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Run only the tests whose names contain this
    filter: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    system::install_packages(PACKAGES)?;
    UNPACKED.iter().try_for_each(|package| unpack(package))?;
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

/// Unpacks a Debian package into a folder of its name in the cache, unless it is there.
fn unpack(package: &str) -> Result<()> {
    let cache = system::cache_dir()?;
    let (target, work) = (cache.join(package), cache.join(format!("{package}.partial")));
    if target.exists() || !system::succeeds(Command::new("apt-get").arg("--version")) {
        return Ok(());
    }
    eprintln!("Unpacking {package}");
    system::update_package_lists()?;
    let _ = fs::remove_dir_all(&work);
    fs::create_dir_all(&work)?;
    system::run(Command::new("apt-get").args(["-qq", "download", package]).current_dir(&work))?;
    for archive in fs::read_dir(&work)?.collect::<Result<Vec<_>, _>>()? {
        system::run(Command::new("dpkg").arg("-x").arg(archive.path()).arg(work.join("files")))?;
    }
    // The folder appears whole, or not at all.
    fs::rename(work.join("files"), target)?;
    Ok(fs::remove_dir_all(work)?)
}

/// Has cargo start each test program through sudo, while the compiler stays the user's.
fn run_tests_as_root(cargo: &mut Command) -> Result<()> {
    if system::is_root() {
        return Ok(());
    }
    // Ask for the password once, before tests start side by side.
    system::run(&mut system::as_root("true"))?;
    // The unpacked daemons are in the user's cache, not in root's.
    let cache = format!("XDG_CACHE_HOME={}", system::cache_dir()?.with_file_name("").display());
    let runner = format!(r#"target.'cfg(target_os = "linux")'.runner = ["sudo", "--", "env", {cache:?}]"#);
    cargo.args(["--config", &runner]);
    Ok(())
}
