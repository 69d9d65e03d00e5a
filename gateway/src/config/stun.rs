//! How a STUN server is named.

use std::fmt;
use std::net::Ipv4Addr;
use std::num::NonZeroU16;
use std::str::FromStr;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::dslite::is_host_name;
use super::values;
use crate::net::is_host;

const EXPECTED: &str =
    "a STUN server's name or IPv4 address, with or without a port, as in \"stun.example.net:3478\"";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StunServer {
    /// A name, or an IPv4 address.
    pub host: String,
    pub port: u16,
}

impl StunServer {
    /// RFC 8489 §8.1.
    pub const DEFAULT_PORT: u16 = 3478;

    /// `None` if the host is a name.
    pub fn address(&self) -> Option<Ipv4Addr> {
        self.host.parse().ok()
    }
}

impl FromStr for StunServer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refused = || format!("{text:?} is not {EXPECTED}");
        let written = text.to_lowercase();
        // Lists of servers give URIs (RFC 7064). A host may be called `stun` too.
        let bare =
            written.strip_prefix("stun:").filter(|rest| rest.parse::<u32>().is_err()).unwrap_or(&written);
        let (host, port) = match bare.split_once(':') {
            Some((host, port)) => (host, port.parse::<NonZeroU16>().map_err(|_| refused())?.get()),
            None => (bare, Self::DEFAULT_PORT),
        };
        let is_valid = match host.parse::<Ipv4Addr>() {
            Ok(address) => is_host(address.into()),
            // Digits and dots alone are a mistyped address.
            Err(_) => is_host_name(host) && host.contains(|it: char| it.is_ascii_alphabetic()),
        };
        is_valid.then(|| Self { host: host.to_owned(), port }).ok_or_else(refused)
    }
}

impl fmt::Display for StunServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl<'de> Deserialize<'de> for StunServer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        values::text(deserializer, EXPECTED)?.parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::StunServer;
    use crate::config::Config;

    #[test]
    fn a_server_is_a_name_or_an_address_with_or_without_a_port() {
        for (written, read) in [
            ("stun.example.net", Some("stun.example.net:3478")),
            ("STUN:Stun.Example.net:19302", Some("stun.example.net:19302")),
            ("stun:3479", Some("stun:3479")),
            ("stun:192.0.2.1", Some("192.0.2.1:3478")),
            ("stuns:stun.example.net", None),
            ("stun.example.net:0", None),
            ("stun.example.net:65536", None),
            ("192.0.2.256", None),
            ("224.0.0.1", None),
            ("[2001:db8::1]:3478", None),
            ("", None),
        ] {
            assert_eq!(
                written.parse::<StunServer>().ok().map(|it| it.to_string()).as_deref(),
                read,
                "{written}"
            );
        }
    }

    #[test]
    fn the_keys_of_the_outer_address_must_have_a_use() {
        for (keys, expected) in [
            ("public_address = '203.0.113.1'\nstun = ['a']", "stun has no use beside public_address"),
            ("public_address = '0.0.0.0'", "public_address has an address that no host can have"),
            ("public_address = '2001:db8::1'", "is not one IPv4 address"),
            ("public_address = '203.0.113.1/32'", "is not one IPv4 address"),
            (
                "public_address = '203.0.113.1'\nmode = 'routed'",
                "public_address has no use in a mode without a NAT",
            ),
            ("stun = ['a']\naddresses = ['203.0.113.8/30']", "stun has no use beside `addresses`"),
            ("stun = ['a', 'b', 'c', 'd', 'e']", "stun has more than 4 servers"),
            ("stun = ['a b']", "is not a STUN server's name"),
        ] {
            for table in ["", "[[uplink]]\ninterface = 'lte'\n"] {
                let file = format!("lan.interfaces = ['lan']\n[wan]\ninterface = 'wan'\n{table}{keys}");
                let message = Config::parse("test", file.as_bytes()).unwrap_err().0;
                assert!(message.contains(expected) && message.contains("test:"), "{file}\n{message}");
            }
        }
    }
}
