//! One of Debian 12's kernels, unpacked in the cache and never installed.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::{system, test};

const PREFIX: &str = "linux-image-";
/// The series of `linux-image-amd64`. The package of any other has the series in its name.
const DEFAULT_SERIES: &str = "6.1";

pub struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    /// Holds `boot` and `lib/modules`.
    pub root: PathBuf,
}

impl Kernel {
    /// The one in the cache, or else Debian's current one.
    pub fn fetch(series: &str) -> Result<Self> {
        let cache = system::cache_dir()?;
        let cached = fs::read_dir(&cache)?
            .flatten()
            .filter_map(|entry| release_of(series, entry.file_name().to_str()?));
        let release = cached.max().map_or_else(|| current_release(series), Ok)?;
        let package = format!("{PREFIX}{release}");
        test::unpack(&package)?;
        let kernel = Self { release, root: cache.join(package) };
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

fn release_of(series: &str, package: &str) -> Option<String> {
    package
        .strip_prefix(PREFIX)
        .filter(|it| it.starts_with(&format!("{series}.")) && it.ends_with("-amd64"))
        .map(String::from)
}

/// The package's name changes with each update, so it is read from the one that depends on it.
fn current_release(series: &str) -> Result<String> {
    system::update_package_lists()?;
    let package =
        if series == DEFAULT_SERIES { format!("{PREFIX}amd64") } else { format!("{PREFIX}{series}-amd64") };
    let depends = system::output(Command::new("apt-cache").args(["depends", &package]))?;
    depends
        .split_whitespace()
        .find_map(|name| release_of(series, name))
        .with_context(|| format!("apt offers no Linux {series}: this task needs Debian 12"))
}
