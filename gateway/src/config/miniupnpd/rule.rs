//! miniupnpd's `allow` and `deny` lines. What cannot be said here is never made to allow more.

use std::fmt;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use ipnet::Ipv4Net;

use crate::config::values::parse_ports;

/// Port 0 is left out: an `allow` that had it would grant a DMZ mapping, which miniupnpd never does.
const EVERY_PORT: RangeInclusive<u16> = 1..=u16::MAX;

#[derive(Clone)]
pub struct Rule {
    allow: bool,
    external: RangeInclusive<u16>,
    hosts: Ipv4Net,
    internal: RangeInclusive<u16>,
}

impl Rule {
    pub fn allow_all() -> Self {
        Self { allow: true, external: EVERY_PORT, hosts: Ipv4Net::default(), internal: EVERY_PORT }
    }

    pub fn allows(&self) -> bool {
        self.allow
    }

    pub fn matches_all(&self) -> bool {
        self.external == EVERY_PORT && self.internal == EVERY_PORT && self.hosts.prefix_len() == 0
    }

    /// `None` for a line that is no rule, and `Ok(None)` for a rule that is left out.
    pub fn parse(line: &str, notices: &mut Vec<String>) -> Option<Result<Option<Self>, String>> {
        let (verb, rest) = line.split_once(char::is_whitespace)?;
        let allow = verb.eq_ignore_ascii_case("allow");
        (allow || verb.eq_ignore_ascii_case("deny")).then(|| Self::parse_terms(allow, rest, notices))
    }

    fn parse_terms(allow: bool, text: &str, notices: &mut Vec<String>) -> Result<Option<Self>, String> {
        let (terms, rest) = text.split_at(text.find(['"', '#']).unwrap_or(text.len()));
        let [external, hosts, internal, ref unquoted @ ..] = terms.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return Err("a rule has external ports, hosts and internal ports, as in `allow 1024-65535 192.168.1.0/24 1024-65535`".into());
        };
        let pattern =
            rest.strip_prefix('"').and_then(|quoted| quoted.split('"').next()).or(unquoted.first().copied());
        let (hosts, whole_mask) = parse_hosts(hosts)
            .ok_or("the hosts must be an IPv4 address, with or without a length or a mask")?;
        let without_zero = |ports: RangeInclusive<u16>| *ports.start().max(&1)..=*ports.end();
        let (external, internal) =
            (without_zero(parse_ports(external)?), without_zero(parse_ports(internal)?));
        let rule = Self { allow, external, hosts, internal };
        let obstacle = match pattern {
            _ if rule.external.is_empty() || rule.internal.is_empty() => return Ok(None),
            _ if !whole_mask => "a mask with gaps",
            None | Some("" | ".*" | "^.*$") => return Ok(Some(rule)),
            Some(_) => "a pattern for descriptions",
        };
        let outcome = if allow { "is left out" } else { "denies without it, and so may deny more" };
        notices.push(format!("skipped {obstacle}: the rule `{rule}` {outcome}"));
        Ok((!allow).then_some(rule))
    }
}

/// The prefix, and whether it is all of the mask.
fn parse_hosts(text: &str) -> Option<(Ipv4Net, bool)> {
    let (address, mask) = text.split_once('/').unwrap_or((text, "32"));
    let (len, whole) = match mask.parse::<Ipv4Addr>().map(Ipv4Addr::to_bits) {
        Ok(bits) => (bits.leading_ones() as u8, bits.leading_ones() == bits.count_ones()),
        Err(_) => (mask.parse().ok()?, true),
    };
    Some((Ipv4Net::new(address.parse().ok()?, len).ok()?.trunc(), whole))
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ports = |range: &RangeInclusive<u16>| match (range.start(), range.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        let verb = if self.allow { "allow" } else { "deny" };
        write!(f, "{verb} {} {} {}", ports(&self.external), self.hosts, ports(&self.internal))
    }
}
