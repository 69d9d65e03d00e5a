//! Debian 12's kernel, unpacked in the cache and never installed.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::{system, test};

const PREFIX: &str = "linux-image-";
const SERIES: &str = "6.1.";

pub struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    /// Holds `boot` and `lib/modules`.
    pub root: PathBuf,
}

impl Kernel {
    /// The one in the cache, or else Debian's current one.
    pub fn fetch() -> Result<Self> {
        let cache = system::cache_dir()?;
        let cached =
            fs::read_dir(&cache)?.flatten().filter_map(|entry| release_of(entry.file_name().to_str()?));
        let release = cached.max().map_or_else(current_release, Ok)?;
        let package = format!("{PREFIX}{release}");
        test::unpack(&package)?;
        let kernel = Self { release, root: cache.join(package) };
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

fn release_of(package: &str) -> Option<String> {
    package
        .strip_prefix(PREFIX)
        .filter(|it| it.starts_with(SERIES) && it.ends_with("-amd64"))
        .map(String::from)
}

/// The package's name changes with each update, so it is read from the one that depends on it.
fn current_release() -> Result<String> {
    system::update_package_lists()?;
    let depends = system::output(Command::new("apt-cache").args(["depends", "linux-image-amd64"]))?;
    depends
        .split_whitespace()
        .find_map(release_of)
        .context("apt offers no Linux 6.1: this task needs Debian 12")
}
