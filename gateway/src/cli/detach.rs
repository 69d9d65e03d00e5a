//! `portgate detach`.

use super::ConfigFile;
use crate::config::Config;
use crate::daemon;

pub fn run(file: &ConfigFile) -> anyhow::Result<()> {
    // Only the folders matter here, so a wrong value elsewhere must not bar the way back. A file with an unknown key is
    // still refused, since that key may be a misspelt `pin_dir`, and the default may be another gateway's.
    let config = file.load_or_default().or_else(|error| match std::fs::read(file.path()) {
        Ok(_) => Config::load_folders(file.path()),
        Err(_) => Err(error),
    })?;
    daemon::detach(&config)
}
