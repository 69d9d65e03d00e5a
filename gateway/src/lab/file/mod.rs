//! Reads a topology file. docs/reference/topology.md describes the format.
//!
//! The TOML is parsed with the place of every value. [`counts`] then copies the entries that have a `count`, and each
//! copy keeps the places of its original. So [`schema`] and [`reader`] can show any mistake with its line.

mod counts;
mod reader;
mod schema;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

use super::Topology;
use crate::config::{ConfigError, Source};

/// The text of a topology, and what to call it in a message.
#[derive(Clone, Serialize, Deserialize)]
pub struct TopologyFile {
    pub name: String,
    pub text: String,
}

/// Where a topology file says something that may yet fail when the lab is built.
#[derive(Clone)]
pub(super) struct Place {
    file: Arc<TopologyFile>,
    span: Range<usize>,
}

impl TopologyFile {
    pub const MAX_BYTES: usize = 1 << 20;

    /// Takes the file in whichever encoding an editor saved it.
    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self, ConfigError> {
        if bytes.len() > Self::MAX_BYTES {
            let advice = "let a `count` stand for the entries that are alike";
            return Err(ConfigError(format!("{name}: a topology file may have 1 MiB at most: {advice}")));
        }
        Ok(Self { name: name.into(), text: Source::decode(name, bytes).text })
    }

    pub fn parse(&self) -> Result<Topology, ConfigError> {
        let source = self.source();
        let table = DeTable::parse(&self.text).map_err(|error| source.explain(&error))?;
        let mut numbers = Vec::new();
        let root = Spanned::new(table.span(), DeValue::Table(table.into_inner()));
        let root = counts::expand(&source, root, &mut numbers)?;
        let entries = schema::File::deserialize(ValueDeserializer::from(root.clone()));
        reader::read(self, root.get_ref(), entries.map_err(|error| source.explain(&error))?)
    }

    fn source(&self) -> Source<'_> {
        Source::of(&self.name, &self.text)
    }
}

impl Place {
    /// The message, with the line under it.
    pub fn show(&self, message: &str) -> ConfigError {
        self.file.source().point(message, self.span.clone())
    }

    /// What a program or the kernel said of this line. It is a failure, and no mistake of the file's.
    pub fn failure(&self, what: &str, error: &anyhow::Error) -> anyhow::Error {
        anyhow::anyhow!("{}\n{error:#}", self.show(what))
    }
}
