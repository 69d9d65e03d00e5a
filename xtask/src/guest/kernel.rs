//! One of Debian 12's kernels, unpacked in the cache and never installed.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::architecture::Architecture;
use crate::archive::{self, Archive};
use crate::system;

const PREFIX: &str = "linux-image-";
/// The series of `linux-image-amd64`. The package of any other has the series in its name.
const DEFAULT_SERIES: &str = "6.1";

pub struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    pub architecture: Architecture,
    /// Holds `boot` and `lib/modules`.
    pub root: PathBuf,
}

impl Kernel {
    /// The one in the cache, or else Debian's current one.
    pub fn fetch(series: &str, architecture: Architecture) -> Result<Self> {
        let cache = system::cache_dir()?;
        let cached = fs::read_dir(&cache)?
            .flatten()
            .filter_map(|entry| release_of(series, architecture, entry.file_name().to_str()?));
        let release = cached.max().map_or_else(|| current_release(series, architecture), Ok)?;
        let package = format!("{PREFIX}{release}");
        let root = archive::cached(&package, |tree| Archive::open(architecture)?.extract(&[&package], tree))?;
        let kernel = Self { release, architecture, root };
        // A later package keeps its modules under `usr`, where Debian 12's kmod does not look.
        if !kernel.root.join("lib").exists() {
            std::os::unix::fs::symlink("usr/lib", kernel.root.join("lib"))?;
        }
        if !kernel.root.join("lib/modules").join(&kernel.release).join("modules.dep.bin").exists() {
            system::run(
                Command::new("/sbin/depmod").arg("--basedir").arg(&kernel.root).arg(&kernel.release),
            )?;
        }
        Ok(kernel)
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// The files of these modules and of those that they need, in an order in which they load.
    pub fn module_files(&self, modules: &[&str]) -> Result<Vec<PathBuf>> {
        let mut modprobe = Command::new("/sbin/modprobe");
        modprobe.args(["--show-depends", "--config=/dev/null", "--set-version", &self.release]);
        let listing = system::output(modprobe.arg("--dirname").arg(&self.root).arg("--all").args(modules))?;
        let mut files = Vec::new();
        for file in listing.lines().filter_map(|line| line.trim().strip_prefix("insmod ")).map(PathBuf::from)
        {
            if !files.contains(&file) {
                files.push(file);
            }
        }
        Ok(files)
    }
}

fn release_of(series: &str, architecture: Architecture, package: &str) -> Option<String> {
    package
        .strip_prefix(PREFIX)
        .filter(|it| it.starts_with(&format!("{series}.")) && it.ends_with(&format!("-{architecture}")))
        .map(String::from)
}

/// The package's name changes with each update, so it is read from the one that depends on it.
fn current_release(series: &str, architecture: Architecture) -> Result<String> {
    let package = if series == DEFAULT_SERIES {
        format!("{PREFIX}{architecture}")
    } else {
        format!("{PREFIX}{series}-{architecture}")
    };
    let depends = Archive::open(architecture)?.depends(&package)?;
    depends
        .split_whitespace()
        .find_map(|name| release_of(series, architecture, name))
        .with_context(|| format!("apt offers no Linux {series}: this task needs Debian 12"))
}
