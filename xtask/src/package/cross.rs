//! Builds the programs for another architecture than this machine's, and runs that program here.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::architecture::Architecture;
use crate::archive::{self, Archive};
use crate::ebpf::toolchain::{LLVM_LIBRARY, RUSTC_PACKAGES};
use crate::{program, system};

/// A compiler and binutils for the architecture, its C library, and an emulator of its programs.
pub struct Cross(pub Architecture);

impl Cross {
    pub fn install(architecture: Architecture) -> Result<Self> {
        let gcc = format!("gcc-{}", architecture.triplet().replace('_', "-"));
        system::install_packages(&[&gcc, &format!("libc6-dev-{architecture}-cross"), "qemu-user"])?;
        Ok(Self(architecture))
    }

    pub fn build(&self, name: &str) -> Result<PathBuf> {
        let (mut cargo, target) = (system::cargo(), self.0.rust_target());
        if !has_standard_library(&target) {
            let usr = self.debian_rustc()?.join("usr");
            system::install_packages(&[LLVM_LIBRARY])?;
            cargo.env("RUSTC", usr.join("bin/rustc"));
            cargo.env("LD_LIBRARY_PATH", usr.join(format!("lib/{}-linux-gnu", env::consts::ARCH)));
        }
        let linker = format!("CARGO_TARGET_{}_LINKER", target.to_uppercase().replace('-', "_"));
        if env::var_os(&linker).is_none() {
            cargo.env(linker, self.tool("gcc"));
        }
        cargo.args(["build", "--bin", name, "--release", "--target", &target]);
        program::executable(name, cargo)
    }

    /// The name of one of GCC's or binutils' programs.
    pub fn tool(&self, name: &str) -> String {
        format!("{}-{name}", self.0.triplet())
    }

    /// Holds the architecture's libraries, in `lib`.
    pub fn prefix(&self) -> PathBuf {
        Path::new("/usr").join(self.0.triplet())
    }

    /// Renames the libraries' packages to what a machine of that architecture calls them.
    pub fn native_names(&self, depends: &str) -> String {
        depends.replace(&format!("-{}-cross", self.0), "").replace(&format!(":{}", self.0), "")
    }

    /// Runs a program that asks little of the kernel.
    pub fn emulate(&self, program: &Path) -> Command {
        let mut qemu = Command::new(format!("qemu-{}", self.0.processor()));
        qemu.arg("-L").arg(self.prefix()).arg(program);
        qemu
    }

    /// A standard library works only with the very compiler that built it, so the two are fetched together.
    fn debian_rustc(&self) -> Result<PathBuf> {
        archive::cached(&format!("rustc-{}", self.0), |tree| {
            let native =
                Architecture::native().filter(|_| system::succeeds(Command::new("apt-get").arg("-v")));
            let native =
                native.with_context(|| format!("run `rustup target add {}`", self.0.rust_target()))?;
            Archive::open(native)?.extract(&RUSTC_PACKAGES, tree)?;
            Archive::open(self.0)?.extract(&["libstd-rust-web-dev"], tree)
        })
    }
}

/// Whether the user's own compiler builds for the target, as it does after `rustup target add`.
fn has_standard_library(target: &str) -> bool {
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()));
    rustc.args(["--print", "target-libdir", "--target", target]).current_dir(system::workspace_root());
    system::output(&mut rustc).is_ok_and(|folder| Path::new(folder.trim()).is_dir())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_package_depends_on_no_package_of_the_cross_compiler() {
        let found = "libc6:arm64 (>= 2.36), libgcc-s1-arm64-cross (>= 4.2)";
        assert_eq!(Cross(Architecture::Arm64).native_names(found), "libc6 (>= 2.36), libgcc-s1 (>= 4.2)");
    }
}
