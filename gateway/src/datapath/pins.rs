//! The folder on bpffs that keeps the data path alive without the daemon.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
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

    pub fn links(&self) -> PathBuf {
        self.0.join("links")
    }

    pub fn is_on_bpffs(&self) -> bool {
        let nearest = self.0.ancestors().find_map(|folder| statfs(folder).ok());
        nearest.is_some_and(|file_system| file_system.filesystem_type() == BPF_FS_MAGIC)
    }

    pub fn require_bpffs(&self) -> Result<()> {
        if !self.is_on_bpffs() && self.0.starts_with(USUAL_MOUNT) {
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

    /// Whether an earlier run left maps to adopt. Maps that this run cannot use are an error.
    pub fn hold_maps(&self, max_sessions: u32) -> Result<bool> {
        let path = self.maps().join("layout");
        if !path.exists() {
            return Ok(false);
        }
        let layout = Table::<u32, Layout>::open(&path)?.get(&0)?;
        let difference = match layout.version {
            // That run ended before it attached anything.
            0 => return Ok(false),
            LAYOUT_VERSION if layout.max_sessions == max_sessions => return Ok(true),
            LAYOUT_VERSION => format!("were made for nat.max_sessions = {}", layout.max_sessions),
            _ => "belong to another version of portgate".into(),
        };
        bail!(
            "the tables pinned in {} {difference}: run `portgate detach`, which ends the flows under way, \
             and start again",
            self.0.display()
        )
    }

    /// Marks the maps as ready for a later run to adopt.
    pub fn seal(&self, max_sessions: u32) -> Result<()> {
        let layout = Layout { version: LAYOUT_VERSION, max_sessions };
        Ok(Table::<u32, Layout>::open(&self.maps().join("layout"))?.set(&0, layout)?)
    }

    /// Removes what portgate pins, and the folder itself unless it holds more.
    pub fn remove(&self) -> Result<()> {
        for folder in [self.links(), self.maps()] {
            match fs::remove_dir_all(&folder) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(error).with_context(|| format!("cannot remove {}", folder.display()));
                }
                _ => {}
            }
        }
        let _ = fs::remove_dir(&self.0);
        Ok(())
    }
}
