//! One line of `policy.rules`.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::Deserialize;

use super::values::{parse_ports, parse_prefix};
use crate::net::Host;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Rule {
    pub allow: bool,
    pub external: RangeInclusive<u16>,
    /// `None` is any host.
    pub hosts: Option<IpNet>,
    pub internal: RangeInclusive<u16>,
}

impl Rule {
    /// The default: the well-known ports are kept from clients on both sides of the NAT.
    pub const UNPRIVILEGED: Self =
        Self { allow: true, external: 1024..=u16::MAX, hosts: None, internal: 1024..=u16::MAX };

    /// A host behind a B4 goes by its tunnel's address, since the subscriber chooses the inner one.
    pub fn covers(&self, host: Host) -> bool {
        self.hosts.is_none_or(|hosts| hosts.contains(&host.tunnel.map_or(host.address, IpAddr::V6)))
    }
}

impl TryFrom<String> for Rule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text = text.to_lowercase();
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [verb @ ("allow" | "deny"), external, hosts, internal] => Ok(Self {
                allow: verb == "allow",
                external: parse_ports(external)?,
                hosts: (hosts != "any").then(|| parse_prefix(hosts)).transpose()?,
                internal: parse_ports(internal)?,
            }),
            _ => Err(format!(
                "`{text}` is not a rule: write allow or deny, external ports, hosts and internal ports, as in \
                 \"allow 1024-65535 192.168.1.0/24 1024-65535\""
            )),
        }
    }
}
