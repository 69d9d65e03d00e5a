//! `portgate detach`.

use super::ConfigFile;
use crate::daemon;

pub fn run(file: &ConfigFile) -> anyhow::Result<()> {
    daemon::detach(&file.load_or_default()?)
}
