//! Remembers the earlier values of the kernel's settings that the daemon changes, so that `detach` can put them back.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::{fs, io};

use anyhow::Context;

use crate::config::Config;
use crate::host::sysctl;

/// A file under `run_dir`, which a reboot clears, as it does the settings. Each line is a setting's name and its earlier
/// value. They are put back from the last to the first.
pub struct Note(PathBuf);

impl Note {
    pub fn new(config: &Config, name: &str) -> Self {
        Self(config.run_dir.join(name))
    }

    pub fn exists(&self) -> bool {
        self.0.exists()
    }

    /// Notes settings before they are changed, so that no crash comes between. Links come and go, so the note keeps only
    /// the settings that exist, each once.
    pub fn remember(&self, settings: &[(String, String)]) -> io::Result<()> {
        let noted = fs::read_to_string(&self.0).unwrap_or_default();
        let stays =
            |(it, _): &(&str, &str)| settings.iter().all(|(name, _)| name != it) && sysctl::get(it).is_ok();
        let kept = noted.lines().filter_map(|line| line.split_once(' ')).filter(stays);
        self.write(kept.chain(settings.iter().map(|(name, old)| (name.as_str(), old.as_str()))))
    }

    /// Puts back and forgets every setting but those in `wanted`.
    pub fn restore_all_but(&self, wanted: &[String]) -> anyhow::Result<()> {
        let noted = match fs::read_to_string(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            read => read.with_context(|| self.0.display().to_string())?,
        };
        let settings = noted.lines().filter_map(|line| line.split_once(' '));
        let (kept, unwanted): (Vec<_>, Vec<_>) =
            settings.partition(|(name, _)| wanted.iter().any(|it| it == name));
        unwanted.iter().rev().try_for_each(|(name, old)| set_if_present(name, old))?;
        if kept.is_empty() {
            fs::remove_file(&self.0)?;
        } else if !unwanted.is_empty() {
            self.write(kept.into_iter())?;
        }
        Ok(())
    }

    fn write<'a>(&self, settings: impl Iterator<Item = (&'a str, &'a str)>) -> io::Result<()> {
        let draft = self.0.with_extension("new");
        fs::write(&draft, String::from_iter(settings.flat_map(|(name, old)| [name, " ", old, "\n"])))?;
        fs::rename(draft, &self.0)
    }
}

/// A link may have gone since it was read, and its settings with it.
pub fn set_if_present(name: &str, value: &str) -> io::Result<()> {
    match sysctl::set(name, value) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}
