//! Tries a package as a user would get it, and leaves this machine as it was.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::system;

pub fn run(package: &Path) -> Result<()> {
    system::install_packages(&["iproute2", "nftables", "procps", "systemd"])?;
    let folder = tempfile::tempdir()?;
    let (unpacked, scratch) = (folder.path().join("unpacked"), folder.path().join("scratch"));
    system::run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(&unpacked))?;
    let program = unpacked.join("usr/bin/portgate");
    for scenario in scenarios(&program)? {
        system::output(system::as_root(&program).args(["demo", &scenario]).current_dir(&unpacked))?;
        eprintln!("demo {scenario}: every step worked");
    }
    try_rig(&unpacked)?;
    std::fs::create_dir(&scratch)?;
    let mut lifecycle = system::as_root("unshare");
    lifecycle.args(["--mount", "--net", "--pid", "--kill-child", "sh"]).arg(super::source("lifecycle.sh"));
    system::run(lifecycle.arg(package).arg(scratch).stdout(std::io::stderr()))
}

/// The packaged rig measures a packaged file beside portgate, with nothing of the checkout.
fn try_rig(unpacked: &Path) -> Result<()> {
    let mut rig = system::as_root(unpacked.join("usr/bin/portgate-bench"));
    rig.args(["--quick", "--csv", "--only=latency", "--nat=usr/share/portgate/bench/nftables.toml"]);
    let figures = system::output(rig.current_dir(unpacked))?;
    for row in [",nftables,", "portgate, XDP"] {
        ensure!(figures.contains(row), "portgate-bench gave no row {row}:\n{figures}");
    }
    eprintln!("portgate-bench: every contender has its figure");
    Ok(())
}

/// As the program's help lists them, so that a new one is not missed.
fn scenarios(program: &Path) -> Result<Vec<String>> {
    let help = system::output(Command::new(program).args(["demo", "--help"]))?;
    let listed = help.lines().filter_map(|line| Some(line.trim().strip_prefix("- ")?.split_once(':')?.0));
    let scenarios = Vec::from_iter(listed.map(String::from));
    ensure!(!scenarios.is_empty(), "`portgate demo --help` lists no scenario");
    Ok(scenarios)
}
