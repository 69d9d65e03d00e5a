//! The foreign NATs of a run, and which of them still take part.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use gateway::lab::ConfigError;

use crate::contender::Contender;
use crate::nat_file::NatFile;

pub struct Roster(Mutex<Vec<Entry>>);

struct Entry {
    nat: &'static NatFile,
    is_excluded: bool,
}

impl Roster {
    pub fn load(files: &[PathBuf]) -> Result<Self, ConfigError> {
        let mut entries: Vec<Entry> = Vec::new();
        for file in files {
            let mut nat = NatFile::load(file)?;
            if Contender::is_built_in(&nat.name) {
                nat.name += " (--nat)";
            }
            if entries.iter().any(|entry| entry.nat.name == nat.name) {
                return Err(ConfigError(format!(
                    "{}: another NAT is named {} too",
                    file.display(),
                    nat.name
                )));
            }
            // The files last as long as the run, and so a contender stays a plain value.
            entries.push(Entry { nat: Box::leak(nat.into()), is_excluded: false });
        }
        Ok(Self(entries.into()))
    }

    pub fn present(&self) -> Vec<&'static NatFile> {
        self.entries().iter().filter(|entry| !entry.is_excluded).map(|entry| entry.nat).collect()
    }

    /// Takes a NAT out of the run for good.
    pub fn dismiss(&self, nat: &NatFile) {
        self.entries().retain(|entry| entry.nat != nat);
    }

    /// Takes it out until [`readmit`](Self::readmit).
    pub fn exclude(&self, nat: &NatFile) {
        self.entries().iter_mut().filter(|entry| entry.nat == nat).for_each(|it| it.is_excluded = true);
    }

    pub fn readmit(&self) {
        self.entries().iter_mut().for_each(|entry| entry.is_excluded = false);
    }

    fn entries(&self) -> MutexGuard<'_, Vec<Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
