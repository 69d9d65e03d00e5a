//! The folder on bpffs that keeps the data path alive without the daemon.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use gateway_common::LAYOUT_VERSION;
use gateway_common::settings::Layout;
use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::sys::Table;

const USUAL_MOUNT: &str = "/sys/fs/bpf";

#[derive(Clone)]
pub struct Pins(PathBuf);

impl Pins {
    pub fn at(pin_dir: &Path) -> Self {
        Self(pin_dir.into())
    }

    pub fn maps(&self) -> PathBuf {
        self.0.join("maps")
    }

    /// Maps whose entries are being carried over.
    pub fn retired(&self) -> PathBuf {
        self.0.join("retired")
    }

    /// Maps that are let go once new programs are in place.
    pub fn discarded(&self) -> PathBuf {
        self.0.join("discarded")
    }

    /// The new tables of a resize, and its gate.
    pub fn next(&self) -> PathBuf {
        self.0.join("next")
    }

    /// The same folder, once the new tables have every entry.
    pub fn filled(&self) -> PathBuf {
        self.0.join("filled")
    }

    /// The maps of a capture, while one runs.
    pub fn capture(&self) -> PathBuf {
        self.0.join("capture")
    }

    pub fn links(&self) -> PathBuf {
        self.0.join("links")
    }

    pub fn is_on_bpffs(&self) -> bool {
        let nearest = self.0.ancestors().find_map(|folder| statfs(folder).ok());
        nearest.is_some_and(|file_system| file_system.filesystem_type() == BPF_FS_MAGIC)
    }

    pub fn is_in_usual_place(&self) -> bool {
        self.0.starts_with(USUAL_MOUNT)
    }

    pub fn require_bpffs(&self) -> Result<()> {
        if !self.is_on_bpffs() && self.is_in_usual_place() {
            let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
            mount(Some("bpf"), USUAL_MOUNT, Some("bpf"), flags, Some("mode=700")).with_context(|| {
                format!("cannot mount a BPF file system: as root, run `mount -t bpf bpf {USUAL_MOUNT}`")
            })?;
            tracing::info!("mounted a BPF file system on {USUAL_MOUNT}");
        }
        ensure!(
            self.is_on_bpffs(),
            "pin_dir {} is not on a BPF file system: choose a folder under {USUAL_MOUNT}, or mount one \
             there with `mount -t bpf bpf FOLDER`",
            self.0.display()
        );
        Ok(())
    }

    pub fn create(&self) -> Result<()> {
        [self.maps(), self.links()].iter().try_for_each(fs::create_dir_all).with_context(|| {
            format!("cannot create pin_dir {}: run as root, and use no dot in its name", self.0.display())
        })
    }

    /// Whether an earlier run left maps to adopt. Those of a later version are an error.
    pub fn hold_maps(&self) -> Result<bool> {
        let path = self.maps().join("layout");
        // With version zero, that run ended before it attached anything.
        let version = if path.exists() { Table::<u32, Layout>::open(&path)?.get(&0)?.version } else { 0 };
        ensure!(
            version <= LAYOUT_VERSION,
            "the tables pinned in {} belong to a later version of portgate: run `portgate detach`, which ends \
             the flows under way, and start again",
            self.0.display()
        );
        Ok(version != 0)
    }

    /// Marks the maps as ready for a later run to adopt.
    pub fn seal(&self) -> Result<()> {
        Ok(Table::<u32, Layout>::open(&self.maps().join("layout"))?
            .set(&0, Layout { version: LAYOUT_VERSION })?)
    }

    /// Removes what portgate pins, and the folder itself unless it holds more.
    pub fn remove(&self) -> Result<()> {
        for folder in [
            self.links(),
            self.maps(),
            self.retired(),
            self.discarded(),
            self.next(),
            self.filled(),
            self.capture(),
        ] {
            remove_folder(&folder).with_context(|| format!("cannot remove {}", folder.display()))?;
        }
        let _ = fs::remove_dir(&self.0);
        Ok(())
    }
}

/// Removes a folder of pins, if it is there.
pub fn remove_folder(folder: &Path) -> io::Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
