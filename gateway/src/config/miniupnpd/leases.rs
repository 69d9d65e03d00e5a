//! miniupnpd's lease file: `PROTOCOL:external port:address:internal port:expiry:description`.
//!
//! Some builds write a remote host between the external port and the address.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::num::NonZeroU16;
use std::time::Duration;

use super::line::Line;
use crate::config::source::Source;
use crate::net::{Nonce, Port, Protocol};
use crate::text::printable;

/// Some builds store the seconds that are left. No lease is that long, and no expiry that early: 2001.
const EARLIEST_EXPIRY: u64 = 1_000_000_000;

#[derive(Debug, PartialEq, Eq)]
pub struct Lease {
    pub protocol: Protocol,
    pub external: Port,
    pub internal: SocketAddrV4,
    /// `None` admits everyone.
    pub remote: Option<Ipv4Addr>,
    /// `None` lasts until deleted.
    pub remaining: Option<Duration>,
    pub origin: Origin,
}

/// Only the description tells it.
#[derive(Debug, PartialEq, Eq)]
pub enum Origin {
    Upnp { description: String },
    NatPmp,
    Pcp(Nonce),
}

/// The leases that are in force at `now`, since 1970, and a notice for each other line.
pub fn leases(name: &str, bytes: &[u8], now: Duration) -> (Vec<Lease>, Vec<String>) {
    let source = Source::decode(name, bytes);
    let (mut leases, mut notices) = (Vec::new(), Vec::new());
    for Line { number, text, .. } in Line::all(&source.text) {
        let Some(lease) = parse(text, now) else {
            notices.push(format!("skipped {name}:{number}, `{}`: {}", printable(text), why_unread(text)));
            continue;
        };
        match obstacle(&lease) {
            Some(reason) => notices.push(format!(
                "skipped the lease of port {} to {}: {reason}",
                lease.external, lease.internal
            )),
            None => leases.push(lease),
        }
    }
    (leases, notices)
}

fn why_unread(line: &str) -> &'static str {
    match line.split_once(';') {
        Some((protocol, _)) if !protocol.contains(':') => "the pinholes of lease_file6 are not carried over",
        _ => "a lease is written as in `UDP:3074:192.168.1.20:3074:1767225600:game`",
    }
}

fn obstacle(lease: &Lease) -> Option<&'static str> {
    match &lease.origin {
        _ if lease.remaining == Some(Duration::ZERO) => Some("it has expired"),
        _ if !matches!(lease.protocol, Protocol::TCP | Protocol::UDP) => {
            Some("portgate does not translate UDP-Lite")
        }
        Origin::Upnp { description } if description.starts_with("PCP PEER ") => {
            Some("the file does not name a PEER's remote host")
        }
        _ => None,
    }
}

fn parse(line: &str, now: Duration) -> Option<Lease> {
    // The fourth field is the internal port, unless a remote host has put the internal address there.
    let has_remote = line.split(':').nth(3)?.contains('.');
    let mut fields = line.splitn(6 + usize::from(has_remote), ':').map(str::trim);
    let protocol = match fields.next()?.to_uppercase().as_str() {
        "TCP" => Protocol::TCP,
        "UDP" => Protocol::UDP,
        "UDPLITE" => Protocol(136),
        _ => return None,
    };
    let port = |text: &str| text.parse().ok().map(NonZeroU16::get);
    let external = Port(port(fields.next()?)?);
    let remote = match if has_remote { fields.next()? } else { "" } {
        "" | "*" | "0.0.0.0" => None,
        host => Some(host.parse().ok()?),
    };
    let internal = SocketAddrV4::new(fields.next()?.parse().ok()?, port(fields.next()?)?);
    let remaining = match u64::from(fields.next()?.parse::<u32>().ok()?) {
        0 => None,
        left @ ..EARLIEST_EXPIRY => Some(Duration::from_secs(left)),
        expiry => Some(Duration::from_secs(expiry).saturating_sub(now)),
    };
    Some(Lease {
        protocol,
        external,
        internal,
        remote,
        remaining,
        origin: origin(fields.next().unwrap_or_default()),
    })
}

fn origin(description: &str) -> Origin {
    let hex = description.strip_prefix("PCP MAP ").filter(|hex| hex.len() == 24);
    if let Some([_, _, _, _, nonce @ ..]) =
        hex.and_then(|hex| u128::from_str_radix(hex, 16).ok()).map(u128::to_be_bytes)
    {
        return Origin::Pcp(Nonce(nonce));
    }
    match description.to_lowercase().split(' ').collect::<Vec<_>>()[..] {
        ["nat-pmp", port, "tcp" | "udp"] if port.parse::<u16>().is_ok() => Origin::NatPmp,
        _ => Origin::Upnp { description: description.into() },
    }
}
