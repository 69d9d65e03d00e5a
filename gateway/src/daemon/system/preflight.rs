//! What must hold before the daemon touches anything.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, bail};

use crate::config::{Config, ConfigError};
use crate::host::Network;

/// A file's interfaces may come later, as PPP's does. If all are missing, the names are more likely wrong.
pub fn require_interfaces(config: &Config, may_wait: bool, network: &Network) -> Result<(), ConfigError> {
    if may_wait && config.interfaces().any(|name| network.link(name).is_some()) {
        return Ok(());
    }
    config.interfaces().try_for_each(|name| require_interface(config, name, network))
}

pub fn require_interface(config: &Config, name: &str, network: &Network) -> Result<(), ConfigError> {
    if network.link(name).is_some() {
        return Ok(());
    }
    let key = config.key_of(name);
    let present: Vec<_> = network.links.iter().map(|link| link.name.as_str()).collect();
    Err(ConfigError(format!(
        "there is no interface `{name}`; create it, or set {key} to one of: {}",
        present.join(", ")
    )))
}

/// Keeps a second daemon, or `detach`, from a gateway's folders. The locks die with the process.
pub struct Exclusive {
    _run_dir: File,
    pin_dir: Option<File>,
}

impl Exclusive {
    pub fn take(config: &Config) -> anyhow::Result<Self> {
        let run_dir = &config.run_dir;
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(run_dir)
            .with_context(|| format!("cannot create the run_dir {}", run_dir.display()))?;
        let mut exclusive = Self { _run_dir: lock(run_dir, "run_dir")?, pin_dir: None };
        exclusive.take_pins(config)?;
        Ok(exclusive)
    }

    /// Locks the pin folder, if it exists by now.
    pub fn take_pins(&mut self, config: &Config) -> anyhow::Result<()> {
        if self.pin_dir.is_none() && config.pin_dir.is_dir() {
            self.pin_dir = Some(lock(&config.pin_dir, "pin_dir")?);
        }
        Ok(())
    }
}

fn lock(dir: &Path, key: &str) -> anyhow::Result<File> {
    let cannot = || format!("cannot lock the {key} {}", dir.display());
    let file = File::open(dir).with_context(cannot)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!(
            "another portgate is already running with the {key} {}; stop that daemon first. A second gateway needs \
             its own state_dir, run_dir and pin_dir",
            dir.display()
        ),
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
    }
}
