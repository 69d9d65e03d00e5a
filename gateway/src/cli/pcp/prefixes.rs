//! What `--prefix64` prints (RFC 7225 §4.3).

use std::fmt;

use ipnet::{Ipv4Net, Ipv6Net};
use serde::Serialize;

use crate::wire::pcp::{PcpOption, Response};

/// The NAT64 prefixes in one response, in the server's order.
#[derive(Default, Serialize)]
pub struct Prefixes(Vec<Prefix>);

#[derive(Serialize)]
struct Prefix {
    prefix: Ipv6Net,
    /// In hex; `None` for the null suffix.
    suffix: Option<String>,
    destinations: Vec<Ipv4Net>,
}

impl Prefixes {
    pub fn of(datagram: &[u8]) -> Self {
        let options = Response::parse(datagram).map(|response| response.options).unwrap_or_default();
        let prefixes = options.into_iter().filter_map(|option| match option {
            // An error response, or a server that copies what it does not know, repeats the question.
            PcpOption::Prefix64(told) if !told.prefix.addr().is_unspecified() => Some(Prefix {
                prefix: told.prefix,
                suffix: told.suffix.iter().any(|&octet| octet != 0).then(|| hex(&told.suffix)),
                destinations: told.destinations,
            }),
            _ => None,
        });
        Self(prefixes.collect())
    }
}

pub fn hex(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:02x}")).collect::<Vec<_>>().concat()
}

/// Continues a line.
impl fmt::Display for Prefixes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str(", no NAT64 prefix");
        }
        for Prefix { prefix, suffix, destinations } in &self.0 {
            write!(f, ", NAT64 prefix {prefix}")?;
            if let Some(suffix) = suffix {
                write!(f, " with suffix {suffix}")?;
            }
            for (position, destination) in destinations.iter().enumerate() {
                write!(f, " {} {destination}", if position == 0 { "for" } else { "and" })?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_prefix_is_told_with_its_suffix_and_its_valid_destinations() {
        let question = [&[129, 0, 0, 14, 0, 12][..], &[0; 14]].concat();
        let without_list = [&[129, 0, 0, 14, 0, 12, 0, 0x64, 0xff, 0x9b][..], &[0; 10]].concat();
        let with_list = [
            &[129, 0, 0, 34, 0, 6, 0x20, 1, 0xd, 0xb8, 1, 0x22, 0, 0, 0, 0, 0, 7, 0, 3][..],
            &[0, 24, 192, 0, 2, 0, 0, 33, 10, 0, 0, 0, 0, 24, 198, 51, 100, 0, 0, 0],
        ];
        let response = [crate::pcp::server::announcement(0), question, with_list.concat(), without_list];
        assert_eq!(
            Prefixes::of(&response.concat()).to_string(),
            ", NAT64 prefix 2001:db8:122::/48 with suffix 000000000007 for 192.0.2.0/24 and 198.51.100.0/24, \
             NAT64 prefix 64:ff9b::/96"
        );
    }
}
