//! Finds or fetches a compiler and a linker for eBPF, which stable Rust from rustup lacks.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::system;

/// Debian's compiler, with the standard library for this machine.
pub const RUSTC_PACKAGES: [&str; 3] = ["rustc-web", "libstd-rust-web-1.96", "libstd-rust-web-dev"];
/// The library that this compiler loads. `LLVM_PACKAGE` depends on it.
pub const LLVM_LIBRARY: &str = "libllvm22";
const EBPF_PACKAGES: [&str; 2] = ["libstd-rust-web-dev-bpf", "rust-web-clippy"];
const LLVM_PACKAGE: &str = "llvm-22-dev";
const LLVM_TOOLS: &str = "/usr/lib/llvm-22/bin";
const LINKER: [&str; 7] =
    ["bpf-linker", "--version", "0.13.0", "--locked", "--no-default-features", "--features", "llvm-22"];

pub enum Toolchain {
    /// rustup's nightly, which builds `core` from source, and the user's own bpf-linker.
    Nightly { sysroot: PathBuf },
    /// Debian's rustc, which ships `core` for eBPF. The committed object is this one's.
    Debian { rustc: PathBuf, linker: PathBuf },
}

impl Toolchain {
    /// The user's nightly, if it has `rust-src` and there is a linker for it.
    pub fn nightly() -> Option<Self> {
        let query =
            Command::new("rustup").args(["run", "nightly", "rustc", "--print", "sysroot"]).output().ok()?;
        let sysroot = PathBuf::from(String::from_utf8(query.stdout).ok()?.trim());
        let usable = query.status.success()
            && sysroot.join("lib/rustlib/src/rust/library").is_dir()
            && system::succeeds(Command::new("bpf-linker").arg("--version"));
        usable.then_some(Self::Nightly { sysroot })
    }

    /// Fetches into the cache whatever is not there yet.
    pub fn debian() -> Result<Self> {
        let cache = system::cache_dir()?;
        let (rustc, linker) = (cache.join("rustc"), cache.join("linker"));
        if !rustc.join("usr/bin/rustc").exists() {
            unpack_rustc(&rustc)?;
        }
        system::install_packages(&[LLVM_PACKAGE])?;
        if !linker.join("bin/bpf-linker").exists() {
            eprintln!("Building bpf-linker, which takes a few minutes");
            let mut install = system::cargo();
            install.arg("install").args(LINKER).arg("--root").arg(&linker);
            system::run(install.env("PATH", path_with(&[Path::new(LLVM_TOOLS)])?))?;
        }
        Ok(Self::Debian { rustc: rustc.join("usr"), linker: linker.join("bin") })
    }

    /// `cargo build` or `cargo clippy`, able to compile for eBPF.
    pub fn cargo(&self, subcommand: &str) -> Result<Command> {
        let (rustc, linker) = match self {
            Self::Nightly { .. } => {
                let mut cargo = Command::new("rustup");
                cargo.args(["run", "nightly", "cargo", subcommand, "-Zbuild-std=core"]).env_remove("RUSTC");
                return Ok(cargo);
            }
            Self::Debian { rustc, linker } => (rustc, linker),
        };
        // Cargo would prefer rustup's clippy, which belongs to another compiler.
        let mut cargo = if subcommand == "clippy" {
            Command::new(rustc.join("bin/cargo-clippy"))
        } else {
            system::cargo()
        };
        cargo
            .arg(subcommand)
            .env("RUSTC", rustc.join("bin/rustc"))
            .env("RUSTC_BOOTSTRAP", "1")
            .env("LD_LIBRARY_PATH", rustc.join(format!("lib/{}-linux-gnu", env::consts::ARCH)))
            .env("PATH", path_with(&[linker])?);
        Ok(cargo)
    }

    pub fn objcopy(&self) -> Command {
        Command::new(match self {
            Self::Nightly { sysroot } => {
                let host = format!("{}-unknown-linux-gnu", env::consts::ARCH);
                sysroot.join("lib/rustlib").join(host).join("bin/rust-objcopy")
            }
            Self::Debian { .. } => Path::new(LLVM_TOOLS).join("llvm-objcopy"),
        })
    }
}

/// Unpacked, not installed: the packages would displace the machine's own Rust.
fn unpack_rustc(destination: &Path) -> Result<()> {
    ensure!(
        system::succeeds(Command::new("apt-get").arg("--version")),
        "no eBPF compiler: run `rustup toolchain install nightly --component rust-src` and \
         `cargo install bpf-linker`"
    );
    eprintln!("Fetching Debian's Rust compiler into {}", destination.display());
    let work = destination.with_extension("partial");
    for unfinished in [&work, destination].into_iter().filter(|folder| folder.exists()) {
        fs::remove_dir_all(unfinished)?;
    }
    fs::create_dir_all(&work)?;
    system::update_package_lists()?;
    system::run(
        Command::new("apt-get").arg("download").args(RUSTC_PACKAGES).args(EBPF_PACKAGES).current_dir(&work),
    )?;
    let tree = work.join("tree");
    for package in fs::read_dir(&work)?.collect::<Result<Vec<_>, _>>()? {
        system::run(Command::new("dpkg").arg("--extract").arg(package.path()).arg(&tree))?;
    }
    fs::rename(tree, destination)?;
    Ok(fs::remove_dir_all(work)?)
}

fn path_with(folders: &[&Path]) -> Result<std::ffi::OsString> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::join_paths(folders.iter().map(PathBuf::from).chain(env::split_paths(&path)))
        .context("cannot extend PATH")
}
