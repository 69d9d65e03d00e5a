//! Debian's packages, of any architecture, unpacked in the cache and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::architecture::Architecture;
use crate::system;

/// apt's lists for one architecture. They are private, so the machine's own apt learns of no other.
pub struct Archive {
    architecture: Architecture,
    state: TempDir,
}

impl Archive {
    pub fn open(architecture: Architecture) -> Result<Self> {
        let archive = Self { architecture, state: tempfile::tempdir()? };
        fs::create_dir_all(archive.state.path().join("lists/partial"))?;
        system::run(archive.apt("apt-get").args(["-qq", "update"])).with_context(|| {
            format!("cannot list the packages for {architecture}: this task needs Debian 12")
        })?;
        Ok(archive)
    }

    /// What `apt-cache depends` prints.
    pub fn depends(&self, package: &str) -> Result<String> {
        system::output(self.apt("apt-cache").args(["depends", package]))
    }

    /// Adds the packages' files to `tree`.
    pub fn extract(&self, packages: &[&str], tree: &Path) -> Result<()> {
        eprintln!("Unpacking {} for {}", packages.join(" "), self.architecture);
        let downloads = tempfile::tempdir()?;
        system::run(self.apt("apt-get").args(["-qq", "download"]).args(packages).current_dir(&downloads))?;
        for package in fs::read_dir(&downloads)? {
            system::run(Command::new("dpkg").arg("--extract").arg(package?.path()).arg(tree))?;
        }
        Ok(())
    }

    fn apt(&self, program: &str) -> Command {
        let (mut apt, state) = (Command::new(program), self.state.path().display());
        for option in [
            format!("APT::Architecture={}", self.architecture),
            format!("APT::Architectures={}", self.architecture),
            format!("Dir::State::Lists={state}/lists"),
            format!("Dir::Cache={state}"),
            "Dir::State::status=/dev/null".into(),
        ] {
            apt.arg("-o").arg(option);
        }
        apt
    }
}

/// The cache's folder of that name, which `fill` makes the first time. It appears whole, or not at all.
pub fn cached(name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = system::cache_dir()?;
    let folder = cache.join(name);
    if !folder.exists() {
        let work = tempfile::Builder::new().prefix("partial").tempdir_in(&cache)?;
        let tree = work.path().join("tree");
        fill(&tree)?;
        fs::rename(tree, &folder)?;
    }
    Ok(folder)
}
