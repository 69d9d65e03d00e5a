//! The file that tells the next run which routers may hold this gateway's entries.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::store::replace_with_json;
use crate::upstream::RouterRecord;

const FILE: &str = "routers.json";

pub struct RecordFile {
    path: PathBuf,
    stored: Vec<RouterRecord>,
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
        Self { path, stored, is_failing: false }
    }

    pub fn stored(&self) -> &[RouterRecord] {
        &self.stored
    }

    /// Writes the file only if the records have changed. After a failure the next call tries again.
    pub fn store(&mut self, records: Vec<RouterRecord>) {
        if records == self.stored {
            return;
        }
        match replace_with_json(&self.path, &self.path.with_extension("draft"), &records) {
            Ok(()) => (self.stored, self.is_failing) = (records, false),
            Err(_) if self.is_failing => {}
            Err(error) => {
                tracing::error!("cannot write {}: {error}", self.path.display());
                self.is_failing = true;
            }
        }
    }
}
