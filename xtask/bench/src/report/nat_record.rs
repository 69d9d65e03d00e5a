//! What a report keeps of a `--nat` file, so that a reader can tell what was measured.

use serde::{Deserialize, Serialize};

use crate::nat_file::NatFile;

#[derive(Deserialize, Serialize)]
pub struct NatRecord {
    pub name: String,
    kind: String,
    start: String,
    flush: Option<String>,
    pool: Option<String>,
}

impl NatRecord {
    /// The file's keys beside its name, with the values that it gives them.
    pub fn keys(&self) -> [(&'static str, Option<&str>); 4] {
        [
            ("kind", Some(&self.kind)),
            ("start", Some(&self.start)),
            ("flush", self.flush.as_deref()),
            ("pool", self.pool.as_deref()),
        ]
    }
}

impl From<&NatFile> for NatRecord {
    fn from(nat: &NatFile) -> Self {
        Self {
            name: nat.name.clone(),
            kind: nat.kind.id(),
            start: nat.start.clone(),
            flush: nat.flush.clone(),
            pool: nat.pool.map(|pool| pool.to_string()),
        }
    }
}
