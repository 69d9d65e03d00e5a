//! A file for `--nat`, which describes someone else's NAT.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use clap::ValueEnum;
use gateway::lab::{CLIENT, ConfigError, PATIENCE, REMOTE, read_toml};
use ipnet::Ipv4Net;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::options::Kind;

/// The files that the package ships. A rig that cargo has installed has them only here.
const SHIPPED: [(&str, &str); 4] = [
    ("nftables", include_str!("../../../deploy/bench/nftables.toml")),
    ("flowtable", include_str!("../../../deploy/bench/flowtable.toml")),
    ("tayga", include_str!("../../../deploy/bench/tayga.toml")),
    ("miniupnpd", include_str!("../../../deploy/bench/miniupnpd.toml")),
];
/// Linux takes no longer argument for `sh -c`.
const MAX_BYTES: u64 = 100_000;
const MAX_NAME: usize = 60;
const MAX_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NatFile {
    #[serde(deserialize_with = "name")]
    pub name: String,
    #[serde(deserialize_with = "kind")]
    pub kind: Kind,
    #[serde(deserialize_with = "command")]
    pub start: String,
    /// The external addresses, unless the WAN's own is the only one.
    #[serde(default, deserialize_with = "pool")]
    pub pool: Option<Ipv4Net>,
    /// Deletes every session.
    #[serde(default, deserialize_with = "optional_command")]
    pub flush: Option<String>,
    /// How long `start` may take to translate, and `flush` to end.
    #[serde(default = "usual_timeout", deserialize_with = "timeout")]
    pub timeout: Duration,
}

impl NatFile {
    /// A path that leads nowhere may be the name of a shipped file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        let shipped = SHIPPED.iter().find(|(own, _)| *own == name && !Path::new(own).is_file());
        if let Some((_, text)) = shipped {
            return read_toml(&name, text.as_bytes());
        }
        match File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
            Ok(len) if len as u64 > MAX_BYTES => {
                Err(ConfigError(format!("{name} has over {MAX_BYTES} bytes")))
            }
            Ok(_) => read_toml(&name, &bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let names = SHIPPED.map(|(name, _)| name).join(", ");
                Err(ConfigError(format!("there is no file {name}, and it is none of {names}")))
            }
            Err(error) => Err(ConfigError(format!("cannot read {name}: {error}"))),
        }
    }
}

impl Serialize for NatFile {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.name.serialize(serializer)
    }
}

/// The name stands in tables of Markdown, whose cells a bar would split.
fn name<'a, D: Deserializer<'a>>(input: D) -> Result<String, D::Error> {
    let name = String::deserialize(input)?.trim().to_owned();
    let is_plain = !name.contains(|c: char| c.is_control() || c == '|');
    if is_plain && (1..=MAX_NAME).contains(&name.chars().count()) {
        return Ok(name);
    }
    Err(Error::custom(format!("a name has 1 to {MAX_NAME} characters, on one line and without `|`")))
}

fn kind<'a, D: Deserializer<'a>>(input: D) -> Result<Kind, D::Error> {
    Kind::from_str(String::deserialize(input)?.trim(), true)
        .map_err(|_| Error::custom(r#"the kind is "nat44", "nat64" or "aftr""#))
}

fn command<'a, D: Deserializer<'a>>(input: D) -> Result<String, D::Error> {
    let text = String::deserialize(input)?;
    if text.trim().is_empty() || text.contains('\0') {
        return Err(Error::custom("this is not a command for sh"));
    }
    Ok(text)
}

fn optional_command<'a, D: Deserializer<'a>>(input: D) -> Result<Option<String>, D::Error> {
    command(input).map(Some)
}

/// A pool that had the client's address would let a packet pass for translated that is not.
fn pool<'a, D: Deserializer<'a>>(input: D) -> Result<Option<Ipv4Net>, D::Error> {
    let pool = String::deserialize(input)?.trim().parse::<Ipv4Net>().ok();
    let pool =
        pool.filter(|pool| !pool.contains(&CLIENT) && !pool.contains(&REMOTE)).map(|pool| Some(pool.trunc()));
    pool.ok_or_else(|| {
        Error::custom(format!("the pool is a prefix such as \"192.0.2.0/28\", without {CLIENT} or {REMOTE}"))
    })
}

fn usual_timeout() -> Duration {
    PATIENCE
}

fn timeout<'a, D: Deserializer<'a>>(input: D) -> Result<Duration, D::Error> {
    let timeout = String::deserialize(input).ok().and_then(|text| humantime::parse_duration(&text).ok());
    let timeout = timeout.filter(|it| (Duration::from_secs(1)..=MAX_TIMEOUT).contains(it));
    timeout.ok_or_else(|| Error::custom(r#"the timeout is from "1s" to "10m""#))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shipped_file_loads_by_its_name() {
        let kinds = SHIPPED.map(|(name, _)| NatFile::load(name.as_ref()).unwrap().kind);
        assert_eq!(kinds, [Kind::Nat44, Kind::Nat44, Kind::Nat64, Kind::Nat44]);
    }

    #[test]
    fn a_mistake_is_shown_with_its_line() {
        for (text, parts) in [
            ("name = 'a'\nkind = 'nat46'\nstart = 'true'", [":2:8", "\"nat64\""]),
            ("name = 'a'\nkind = 'aftr'\nstrat = 'true'", [":3:1", "did you mean `start`"]),
            ("name = 'a|b'\nkind = 'aftr'\nstart = 'true'", [":1:8", "without `|`"]),
            ("name = 'a'\nkind = 'aftr'\nstart = ' '", [":3:9", "not a command"]),
            ("name = 'a'\nkind = 'aftr'\nstart = 'true'\ntimeout = 5", [":4:11", "\"10m\""]),
            ("name = 'a'\nkind = 'aftr'\nstart = 'true'\npool = '0.0.0.0/0'", [":4:8", "a prefix"]),
            ("name = 'a'\nkind = 'aftr'", ["a.toml", "missing key `start`"]),
        ] {
            let error = read_toml::<NatFile>("a.toml", text.as_bytes()).unwrap_err().to_string();
            assert!(parts.iter().all(|part| error.contains(part)), "{error}");
        }
    }
}
