//! The `[admin]` section.

use std::net::{Ipv4Addr, SocketAddr};

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::values;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    #[serde(deserialize_with = "listen")]
    pub listen: SocketAddr,
    /// The host names by which a browser may ask for the page.
    #[serde(deserialize_with = "names")]
    pub names: Vec<String>,
}

impl Default for Admin {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9470).into(), names: Vec::new() }
    }
}

fn listen<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    const EXPECTED: &str = "an address and a port, such as \"127.0.0.1:9470\" or \"[::1]:9470\"";
    let text = values::text(deserializer, EXPECTED)?;
    let listen = text.parse().ok().filter(|it: &SocketAddr| it.port() != 0 && !it.ip().is_multicast());
    listen.ok_or_else(|| D::Error::custom(format!("`{text}` is not {EXPECTED}")))
}

fn names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let names = Vec::<String>::deserialize(deserializer)?;
    let is_name =
        |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    match names.iter().find(|name| !is_name(name)) {
        Some(bad) => Err(D::Error::custom(format!("{bad:?} is not a host name such as \"router.lan\""))),
        None => Ok(names),
    }
}
