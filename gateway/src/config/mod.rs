//! The configuration file and its checks.

mod checks;
mod dslite;
mod firewall6;
mod nat64;
mod rule;
mod sections;
mod source;
#[cfg(test)]
mod tests;
mod values;

use std::path::Path;

pub use dslite::{Aftr, AftrLocation, can_end_tunnel};
pub use firewall6::Firewall6;
pub use nat64::Nat64;
pub use rule::Rule;
pub use sections::*;
use source::Source;

pub const DEFAULT_PATH: &str = "/etc/portgate/portgate.toml";

/// A fault in what the user wrote, ready to be shown.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let bytes = std::fs::read(path).map_err(|error| {
            ConfigError(format!("cannot read {}: {error}; name another file with --config", path.display()))
        })?;
        let mut config = Self::parse(&path.display().to_string(), &bytes)?;
        // So that every command finds the same daemon, whichever folder it is run from.
        let folder = std::path::absolute(path).ok().and_then(|path| Some(path.parent()?.to_owned()));
        for dir in [&mut config.state_dir, &mut config.run_dir, &mut config.pin_dir] {
            *dir = folder.as_ref().map_or_else(|| dir.clone(), |folder| folder.join(&*dir));
        }
        Ok(config)
    }

    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, ConfigError> {
        let source = Source::decode(name, bytes);
        let config: Self = toml::from_str(&source.text).map_err(|error| source.explain(&error))?;
        config.check().map_err(|fault| source.blame(&fault))?;
        Ok(config)
    }

    /// Checks a configuration that came from flags, and so has no line to point at.
    pub fn checked(self) -> Result<Self, ConfigError> {
        self.check().map_err(|fault| ConfigError(fault.message))?;
        Ok(self)
    }
}
