//! The files in `state_dir`.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::bail;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const STORE: &str = "portgate.redb";
pub const LABEL: &str = "identity.json";
pub const RENEWALS: &str = "renewals";
/// redb's own lock does not last while its file is checked, replaced or closed after an error.
const LOCK: &str = "lock";
/// A file is written under this name, and gets its own once it is whole.
const DRAFT: &str = "draft";

pub struct Folder {
    path: PathBuf,
    lock: Option<File>,
    /// The files in use, as this process last left them.
    stamps: BTreeMap<&'static str, Stamp>,
}

/// Tells a file from one that has taken its name, and from itself after someone else has written to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    inode: (u64, u64),
    len: u64,
    modified: (i64, i64),
}

impl Stamp {
    /// `None` if no file can be found there.
    pub fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().map(Self::from)
    }
}

impl From<Metadata> for Stamp {
    fn from(it: Metadata) -> Self {
        Self { inode: (it.dev(), it.ino()), len: it.len(), modified: (it.mtime(), it.mtime_nsec()) }
    }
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
pub fn replace_with_json(path: &Path, draft: &Path, value: &impl Serialize) -> io::Result<Stamp> {
    let mut file = private().truncate(true).open(draft)?;
    file.write_all(&serde_json::to_vec(value)?)?;
    file.sync_data()?;
    fs::rename(draft, path)?;
    Ok(file.metadata()?.into())
}

impl Folder {
    pub fn at(path: &Path) -> Self {
        Self { path: path.into(), lock: None, stamps: BTreeMap::new() }
    }

    pub fn store(&self) -> PathBuf {
        self.path.join(STORE)
    }

    pub fn renewals(&self) -> PathBuf {
        self.path.join(RENEWALS)
    }

    /// A file in use that someone else has deleted, replaced or written to.
    pub fn disturbed(&self) -> Option<&'static str> {
        let is_disturbed =
            |&(name, stamp): &(&&str, &Stamp)| Stamp::at(&self.path.join(name)) != Some(*stamp);
        self.stamps.iter().find(is_disturbed).map(|(&name, _)| name)
    }

    /// Accepts what this process has just written to a file, unless the name has passed to another file meanwhile.
    pub fn note_written(&mut self, name: &'static str) {
        if let (Some(known), Some(found)) = (self.stamps.get_mut(name), Stamp::at(&self.path.join(name)))
            && known.inode == found.inode
        {
            *known = found;
        }
    }

    /// Begins to watch the store that is in place.
    pub fn watch_store(&mut self) -> io::Result<()> {
        self.stamps.insert(STORE, self.store().metadata()?.into());
        Ok(())
    }

    pub fn create_renewals(&mut self) -> io::Result<File> {
        let file = private().truncate(true).open(self.renewals())?;
        self.stamps.insert(RENEWALS, file.metadata()?.into());
        self.sync().map(|()| file)
    }

    pub fn remove_renewals(&mut self) -> io::Result<()> {
        self.stamps.remove(RENEWALS);
        match fs::remove_file(self.renewals()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| self.sync()),
        }
    }

    /// Makes the folder if need be, and keeps other daemons out of it.
    pub fn lock(&mut self) -> anyhow::Result<()> {
        // The folder may have been replaced since it was last locked.
        self.lock = None;
        self.stamps.clear();
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let path = self.path.join(LOCK);
        let lock = File::open(&path).or_else(|_| private().open(&path))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another portgate has it open; stop that one, or give this one its own state_dir")
            }
            locked => locked.map_err(io::Error::from)?,
        }
        self.stamps.insert(LOCK, lock.metadata()?.into());
        self.lock = Some(lock);
        Ok(())
    }

    pub fn label<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(&fs::read(self.path.join(LABEL)).ok()?).ok()
    }

    pub fn write_label(&mut self, label: &impl Serialize) -> io::Result<()> {
        self.stamps.insert(LABEL, replace_with_json(&self.path.join(LABEL), &self.path.join(DRAFT), label)?);
        Ok(())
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
    pub fn install(&mut self, draft: &Path, file: &File) -> io::Result<()> {
        fs::rename(draft, self.store())?;
        self.stamps.insert(STORE, file.metadata()?.into());
        // The folder itself may be new. A parent that this process cannot open is not one that it has written to.
        if let Ok(parent) = File::open(self.path.join("..")) {
            let _ = parent.sync_all();
        }
        self.sync()
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}
