//! `cargo xtask ebpf`: rebuilds the eBPF objects: the data path's, and the benchmark's.

mod digest;
pub mod toolchain;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use self::digest::{DATA_PATH, Object, RIG};
use self::toolchain::Toolchain;
use crate::system;

const TARGET: &str = "bpfel-unknown-none";
const RUSTFLAGS: [&str; 4] = [
    "-Cdebuginfo=2",
    "-Clink-arg=--btf",
    // The newest instruction set that Linux 6.1 runs.
    "-Ctarget-cpu=v3",
    // Else zeroing a key calls a loop that goes byte by byte.
    "-Clink-arg=--disable-expand-memcpy-in-order",
];

#[derive(clap::Args)]
pub struct Args {
    /// Write nothing; fail unless a rebuild gives the committed object
    #[arg(long)]
    check: bool,
    /// Write nothing; run rustfmt and clippy on the eBPF crates
    #[arg(long)]
    lint: bool,
    /// Use Debian's compiler, which builds the committed object, even if there is a nightly
    #[arg(long)]
    debian: bool,
}

pub fn run(args: Args) -> Result<()> {
    // Only the same compiler gives the same bytes, so a check never uses a nightly.
    let nightly = if args.check || args.debian { None } else { Toolchain::nightly() };
    let toolchain = nightly.map_or_else(Toolchain::debian, Ok)?;
    for object in [&DATA_PATH, &RIG] {
        if args.lint {
            lint(object, &toolchain)?;
        }
        if args.check || !args.lint {
            rebuild(object, &toolchain, args.check)?;
        }
    }
    Ok(())
}

/// `cargo xtask bench --lint`.
pub fn lint_rig() -> Result<()> {
    lint(&RIG, &Toolchain::nightly().map_or_else(Toolchain::debian, Ok)?)
}

fn lint(object: &Object, toolchain: &Toolchain) -> Result<()> {
    system::run(system::cargo().current_dir(crate_dir(object)).args(["fmt", "--check"]))?;
    system::run(cargo(object, toolchain, "clippy")?.args(["--", "-D", "warnings"]))
}

fn rebuild(object: &Object, toolchain: &Toolchain, only_checks: bool) -> Result<()> {
    let root = system::workspace_root();
    let sources = object.digest(root).context("cannot read the eBPF sources")?;
    for (name, contents) in
        [(object.file(), build(object, toolchain)?), (object.digest_file(), sources.into_bytes())]
    {
        let current = fs::read(root.join(&name)).is_ok_and(|committed| committed == contents);
        ensure!(
            current || !only_checks,
            "{name} is not what its sources give: run `cargo xtask ebpf --debian`"
        );
        if !current {
            fs::write(root.join(&name), contents).with_context(|| format!("cannot write {name}"))?;
        }
        eprintln!("{name} {}", if current { "is up to date" } else { "is rebuilt" });
    }
    Ok(())
}

fn crate_dir(object: &Object) -> PathBuf {
    system::workspace_root().join(object.folder)
}

/// Both crates share one, so that the macros which both use are built once.
fn target_dir() -> PathBuf {
    crate_dir(&DATA_PATH).join("target")
}

/// The object with its BTF, which gives the verifier's messages their line numbers, and without DWARF.
fn build(object: &Object, toolchain: &Toolchain) -> Result<Vec<u8>> {
    system::run(&mut cargo(object, toolchain, "build")?)?;
    let built = target_dir().join(TARGET).join("release").join(object.name);
    let stripped = built.with_extension("o");
    system::run(toolchain.objcopy().arg("--strip-debug").arg(&built).arg(&stripped))?;
    Ok(fs::read(stripped)?)
}

fn cargo(object: &Object, toolchain: &Toolchain, subcommand: &str) -> Result<Command> {
    let mut flags = RUSTFLAGS.map(String::from).to_vec();
    for (folder, name) in machine_folders(object)? {
        flags.push(format!("--remap-path-prefix={}={name}", folder.display()));
    }
    let mut cargo = toolchain.cargo(subcommand)?;
    cargo
        .current_dir(crate_dir(object))
        .args(["--release", "--locked", "--target", TARGET, "--target-dir"])
        .arg(target_dir())
        // An incremental build inlines differently, and would make another object.
        .env("CARGO_INCREMENTAL", "0")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(cargo)
}

/// The folders whose paths would show in the object, each with its stand-in. A later one takes precedence.
fn machine_folders(object: &Object) -> Result<Vec<(PathBuf, &'static str)>> {
    system::run(system::cargo().current_dir(crate_dir(object)).args(["fetch", "--quiet", "--locked"]))?;
    let home = env::home_dir().context("no home folder")?;
    let cargo_home = env::var_os("CARGO_HOME").map_or_else(|| home.join(".cargo"), PathBuf::from);
    let mut folders = vec![(home, "/home"), (system::cache_dir()?, "/cache")];
    folders.push((system::workspace_root().into(), "/portgate"));
    folders.extend(subfolders(&cargo_home.join("registry/src")).map(|registry| (registry, "/crates")));
    Ok(folders)
}

fn subfolders(folder: &Path) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}
