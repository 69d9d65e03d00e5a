//! Lets redb check and repair a file without changing it: what it writes stays in memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub struct Overlay {
    file: File,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    len: u64,
    /// How much of the file still shows; zeros follow.
    visible: u64,
    /// By offset, oldest first. Opening and closing make only a few.
    writes: Vec<(u64, Vec<u8>)>,
}

impl Overlay {
    pub fn on(file: File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        Ok(Self { file, changes: Mutex::new(Changes { len, visible: len, writes: Vec::new() }) })
    }

    fn changes(&self) -> MutexGuard<'_, Changes> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// How many of `len` bytes from `offset` lie before `end`.
fn before(end: u64, offset: u64, len: usize) -> usize {
    usize::try_from(end.saturating_sub(offset)).map_or(len, |room| room.min(len))
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes();
        if before(changes.len, offset, out.len()) < out.len() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let (shown, zeros) = out.split_at_mut(before(changes.visible, offset, out.len()));
        self.file.read_exact_at(shown, offset)?;
        zeros.fill(0);
        for (at, data) in &changes.writes {
            let (from, skipped) = (&data[before(offset, *at, data.len())..], before(*at, offset, out.len()));
            let len = from.len().min(out.len() - skipped);
            out[skipped..][..len].copy_from_slice(&from[..len]);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut changes = self.changes();
        (changes.len, changes.visible) = (len, changes.visible.min(len));
        changes.writes.iter_mut().for_each(|(at, data)| data.truncate(before(len, *at, data.len())));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.changes().writes.push((offset, data.to_vec()));
        Ok(())
    }
}
