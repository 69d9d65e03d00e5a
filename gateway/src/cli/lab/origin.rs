//! Where a topology comes from, as the command line names it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use clap::builder::{PossibleValue, TypedValueParser};

use crate::config::{ConfigError, nearest};
use crate::lab::{Scenario, TopologyFile};

#[derive(Clone)]
pub enum Origin {
    Scenario(Scenario),
    File(PathBuf),
    StandardInput,
}

impl Origin {
    pub fn read(&self) -> Result<TopologyFile, ConfigError> {
        match self {
            Self::Scenario(scenario) => Ok(scenario.file()),
            Self::StandardInput => read("standard input", Ok(io::stdin())),
            Self::File(path) => read(&path.display().to_string(), File::open(path)),
        }
    }

    /// Where the topology's commands run.
    pub fn folder(&self) -> &Path {
        match self {
            Self::Scenario(_) => Path::new("/"),
            Self::File(path) if path.is_file() && !path.starts_with("/dev") => {
                path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
            }
            Self::File(_) | Self::StandardInput => Path::new("."),
        }
    }
}

fn read(name: &str, opened: io::Result<impl Read>) -> Result<TopologyFile, ConfigError> {
    let mut bytes = Vec::new();
    match opened.and_then(|file| file.take(TopologyFile::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)) {
        Ok(_) => TopologyFile::decode(name, &bytes),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let names = Vec::from_iter(Scenario::value_variants().iter().map(|scenario| scenario.name()));
            let advice = nearest(name, names.iter().copied());
            let advice = advice.unwrap_or_else(|| format!("the scenarios are {}", names.join(", ")));
            Err(ConfigError(format!("'{name}' is neither a scenario nor a file: {advice}")))
        }
        Err(error) => Err(ConfigError(format!("cannot read {name}: {error}"))),
    }
}

/// Takes any path, and offers the scenarios to the help and to the shell's completion.
#[derive(Clone)]
pub struct OriginParser;

impl TypedValueParser for OriginParser {
    type Value = Origin;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        word: &OsStr,
    ) -> Result<Origin, clap::Error> {
        Ok(match Scenario::value_variants().iter().find(|scenario| word == scenario.name()) {
            Some(&scenario) => Origin::Scenario(scenario),
            None if word == "-" => Origin::StandardInput,
            None => Origin::File(word.into()),
        })
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(Scenario::value_variants().iter().filter_map(Scenario::to_possible_value)))
    }
}
