//! The files in `state_dir`.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::bail;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const STORE: &str = "portgate.redb";
pub const LABEL: &str = "identity.json";
/// redb's own lock does not last while its file is checked, replaced or closed after an error.
const LOCK: &str = "lock";
/// A file is written under this name, and gets its own once it is whole.
const DRAFT: &str = "draft";

pub struct Folder {
    path: PathBuf,
    lock: Option<File>,
}

/// Whether the disk is at fault, and may recover, rather than the configuration.
pub fn is_disk_fault(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT | libc::EROFS | libc::EIO))
}

/// The nonces and the secret are the keys to the mappings.
fn private() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false).mode(0o600);
    options
}

/// Writes `value` to `draft` and renames that to `path`, so that a crash leaves the old file or the new one.
pub fn replace_with_json(path: &Path, draft: &Path, value: &impl Serialize) -> io::Result<()> {
    let mut file = private().truncate(true).open(draft)?;
    file.write_all(&serde_json::to_vec(value)?)?;
    file.sync_data()?;
    fs::rename(draft, path)
}

impl Folder {
    pub fn at(path: &Path) -> Self {
        Self { path: path.into(), lock: None }
    }

    pub fn store(&self) -> PathBuf {
        self.path.join(STORE)
    }

    /// Makes the folder if need be, and keeps other daemons out of it.
    pub fn lock(&mut self) -> anyhow::Result<()> {
        // The folder may have been replaced since it was last locked.
        self.lock = None;
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let path = self.path.join(LOCK);
        let lock = File::open(&path).or_else(|_| private().open(&path))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another portgate has it open; stop that one, or give this one its own state_dir")
            }
            locked => locked.map_err(io::Error::from)?,
        }
        self.lock = Some(lock);
        Ok(())
    }

    pub fn label<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(&fs::read(self.path.join(LABEL)).ok()?).ok()
    }

    pub fn write_label(&self, label: &impl Serialize) -> io::Result<()> {
        replace_with_json(&self.path.join(LABEL), &self.path.join(DRAFT), label)
    }

    /// An empty file, in place of any draft that was left.
    pub fn draft(&self) -> io::Result<(PathBuf, File)> {
        let path = self.path.join(DRAFT);
        let file = private().truncate(true).open(&path)?;
        Ok((path, file))
    }

    /// Moves the store to a name that no file has yet.
    pub fn set_aside(&self) -> io::Result<PathBuf> {
        let mut names = (1..u32::MAX).map(|number| self.path.join(format!("{STORE}.corrupt-{number}")));
        let free = names.find(|name| name.symlink_metadata().is_err()).ok_or(ErrorKind::AlreadyExists)?;
        fs::rename(self.store(), &free)?;
        Ok(free)
    }

    /// Makes the draft the store.
    pub fn install(&self, draft: &Path) -> io::Result<()> {
        fs::rename(draft, self.store())?;
        File::open(&self.path)?.sync_all()
    }
}
