//! The configuration file and its checks.

mod admin;
mod bindings;
mod br;
mod carrier;
mod checks;
mod dslite;
mod firewall6;
mod forward;
mod map_rule;
pub(crate) mod miniupnpd;
mod nat;
mod nat64;
mod offer;
#[cfg(test)]
mod released;
mod rule;
mod sections;
mod siit;
mod softwire;
mod source;
mod stateless;
mod stun;
#[cfg(test)]
mod tests;
mod uplinks;
mod upstream;
mod values;
pub(crate) mod wan;

use std::path::{Path, PathBuf};

pub use admin::Admin;
pub use br::Br;
pub use carrier::Carrier;
pub use dslite::{Aftr, AftrLocation, can_end_tunnel, is_host_name};
pub use firewall6::Firewall6;
pub use forward::{Destination, Forward, ForwardProtocol, MAX_DESCRIPTION_LEN, Ports};
pub use map_rule::{MapRule, Method};
pub use nat::{Filtering, Nat, PortSharing};
pub use nat64::{Nat64, check_nat64_prefix};
pub use rule::Rule;
pub use sections::*;
pub use siit::Siit;
pub use softwire::Softwire;
pub(crate) use source::{Source, nearest, span_of};
pub use stun::StunServer;
pub use upstream::{Upstream, UpstreamMode, UpstreamProtocol};
pub use values::{parse_ports, parse_prefix};
pub use wan::{OuterSource, Wan};
// Only tests name a mode. The program asks for its translation or its transport.
#[cfg(test)]
pub use wan::WanMode;

pub const DEFAULT_PATH: &str = "/etc/portgate/portgate.toml";

/// A fault in what the user wrote, ready to be shown.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut config = Self::load_without_bindings(path)?;
        if let Some(file) = config.bindings_file().map(Path::to_owned) {
            let name = file.display().to_string();
            let bytes = std::fs::read(&file).map_err(|error| {
                ConfigError(format!(
                    "{}: cannot read {name}, which br.bindings names: {error}",
                    path.display()
                ))
            })?;
            config.fill_bindings(&name, &bytes)?;
        }
        Ok(config)
    }

    pub(crate) fn bindings_file(&self) -> Option<&Path> {
        self.br.as_ref()?.bindings.file.as_deref()
    }

    /// For a command that only looks for the daemon, and should not pay for a large file of bindings.
    pub(crate) fn load_without_bindings(path: &Path) -> Result<Self, ConfigError> {
        let bytes = std::fs::read(path).map_err(|error| {
            ConfigError(format!("cannot read {}: {error}; name another file with --config", path.display()))
        })?;
        Ok(Self::parse(&path.display().to_string(), &bytes)?.placed_at(path))
    }

    /// The folders that a file names, even one that is absent or not yet complete.
    pub(crate) fn load_folders(path: &Path) -> Result<Self, ConfigError> {
        let (name, bytes) = (path.display().to_string(), std::fs::read(path).unwrap_or_default());
        let source = Source::decode(&name, &bytes);
        Ok(toml::from_str::<Self>(&source.text).map_err(|error| source.explain(&error))?.placed_at(path))
    }

    fn placed_at(mut self, path: &Path) -> Self {
        let bindings = self.br.as_mut().and_then(|br| br.bindings.file.as_mut());
        for named in [&mut self.state_dir, &mut self.run_dir, &mut self.pin_dir].into_iter().chain(bindings) {
            *named = beside(path, named);
        }
        self
    }

    /// The `run_dir` of a file that does not load, unless the fault is on that very line.
    pub(crate) fn salvage_run_dir(path: &Path) -> Option<PathBuf> {
        let text = Source::decode("", &std::fs::read(path).ok()?).text;
        let line =
            text.lines().find(|line| line.split('#').next().is_some_and(|code| code.contains("run_dir")));
        Some(beside(path, &toml::from_str::<Self>(line.unwrap_or_default()).ok()?.run_dir))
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

/// Reads another kind of TOML file as the configuration is read: in any encoding, and with a fault shown on its line.
pub fn read_toml<T: serde::de::DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T, ConfigError> {
    let source = Source::decode(name, bytes);
    toml::from_str(&source.text).map_err(|error| source.explain(&error))
}

/// So that every command finds the same daemon, whichever folder it is run from.
fn beside(file: &Path, dir: &Path) -> PathBuf {
    std::path::absolute(file)
        .ok()
        .and_then(|file| Some(file.parent()?.join(dir)))
        .unwrap_or_else(|| dir.into())
}
