//! The file that tells the next run which routers may hold this gateway's entries.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::store::{Stamp, replace_with_json};
use crate::upstream::RouterRecord;

const FILE: &str = "routers.json";
/// How often the file is looked for, and a failed write is tried again.
const TICK: Duration = Duration::from_secs(1);

pub struct RecordFile {
    path: PathBuf,
    stored: Vec<RouterRecord>,
    /// The file as it was read or last written.
    stamp: Option<Stamp>,
    checked: Instant,
    is_failing: bool,
}

impl RecordFile {
    /// A file that cannot be read counts as empty. The routers in use are then found and recorded again.
    pub fn open(state_dir: &Path) -> Self {
        let path = state_dir.join(FILE);
        let read = fs::read(&path).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?));
        let stored = read.unwrap_or_else(|error| {
            if error.kind() != ErrorKind::NotFound {
                tracing::warn!("cannot read {}: {error}", path.display());
            }
            Vec::new()
        });
        Self { stamp: Stamp::at(&path), checked: Instant::now(), path, stored, is_failing: false }
    }

    pub fn stored(&self) -> &[RouterRecord] {
        &self.stored
    }

    /// When [`Self::store`] should next be called, even if nothing has changed.
    pub fn poll_timeout(&self) -> Option<Instant> {
        (self.is_failing || !self.stored.is_empty()).then(|| self.checked + TICK)
    }

    /// Writes the file only if the records have changed, or someone has deleted or replaced it. After a failure the next
    /// call tries again.
    pub fn store(&mut self, records: Vec<RouterRecord>) {
        let is_due = self.poll_timeout().is_some_and(|at| at <= Instant::now());
        if is_due {
            self.checked = Instant::now();
        }
        if records == self.stored && !(is_due && Stamp::at(&self.path) != self.stamp) {
            return;
        }
        match replace_with_json(&self.path, &self.path.with_extension("draft"), &records) {
            Ok(stamp) => (self.stored, self.stamp, self.is_failing) = (records, Some(stamp), false),
            // The store writer makes the folder again, or says why it cannot.
            Err(error) if self.is_failing || error.kind() == ErrorKind::NotFound => self.is_failing = true,
            Err(error) => {
                tracing::error!("cannot write {}: {error}", self.path.display());
                self.is_failing = true;
            }
        }
    }
}
