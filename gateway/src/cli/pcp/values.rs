//! Single arguments, from their text.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Duration;

use ipnet::IpNet;

use crate::net::{Filter, Nonce, Port, Protocol};
use crate::wire::pcp::{Lifetime, SERVER_PORT};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    pub endpoint: SocketAddr,
    /// The interface of a link-local address.
    pub zone: Option<String>,
}

pub fn server(text: &str) -> Result<Server, &'static str> {
    let (host, port) = split_port(text)?;
    let (address, zone) = host.split_once('%').map_or((host, None), |(address, zone)| (address, Some(zone)));
    let address = address.parse::<IpAddr>().map_err(|_| "expected an IP address")?.to_canonical();
    if address.is_unspecified() || address.is_multicast() {
        return Err("expected the address of one host");
    }
    if zone.is_some() != matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local()) {
        return Err("an IPv6 link-local address, and no other, names its interface, as in fe80::1%eth0");
    }
    let endpoint = SocketAddr::new(address, port.map_or(SERVER_PORT, |port| port.0));
    Ok(Server { endpoint, zone: zone.map(String::from) })
}

pub fn remote(text: &str) -> Result<SocketAddr, &'static str> {
    match split_port(text).map(|(address, port)| (address.parse::<IpAddr>(), port))? {
        (Ok(address), Some(port)) => Ok(SocketAddr::new(address.to_canonical(), port.0)),
        _ => Err("expected an address and a port, as in 198.51.100.7:443 or [2001:db8::7]:443"),
    }
}

pub fn filter(text: &str) -> Result<Filter, &'static str> {
    let (prefix, port) = split_port(text)?;
    let prefix = prefix.parse().or_else(|_| prefix.parse::<IpAddr>().map(IpNet::from));
    match prefix.map_err(|_| "expected an address or a prefix, as in 198.51.100.0/24")? {
        // RFC 6887 §13.3 gives this prefix length another meaning.
        IpNet::V6(all) if all.prefix_len() == 0 => Err("::/0 would remove every filter: say --clear-filters"),
        prefix => Ok(Filter { prefix: prefix.trunc(), port }),
    }
}

/// Takes the port off `HOST:PORT` or `[HOST]:PORT`. Several colons outside brackets are an IPv6 address.
fn split_port(text: &str) -> Result<(&str, Option<Port>), &'static str> {
    let parts = match text.strip_prefix('[') {
        Some(rest) => rest.split_once("]:"),
        None => text.split_once(':').filter(|(_, port)| !port.contains(':')),
    };
    let Some((host, port)) = parts else { return Ok((text, None)) };
    let port: NonZeroU16 = port.parse().map_err(|_| "a port is a number from 1 to 65535")?;
    Ok((host, Some(Port(port.get()))))
}

pub fn protocol(text: &str) -> Result<Protocol, &'static str> {
    let named = [Protocol::TCP, Protocol::UDP, Protocol::ALL];
    let named = named.into_iter().find(|protocol| protocol.to_string().eq_ignore_ascii_case(text));
    named.or_else(|| text.parse().ok().map(Protocol)).ok_or("expected tcp, udp, all, or a number up to 255")
}

pub fn nonce(text: &str) -> Result<Nonce, &'static str> {
    let is_hex = text.len() == 24 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
    let number = u128::from_str_radix(text, 16).ok().filter(|_| is_hex).ok_or("expected 24 hex digits")?;
    let [_, _, _, _, octets @ ..] = number.to_be_bytes();
    Ok(Nonce(octets))
}

pub fn lifetime(text: &str) -> Result<Lifetime, &'static str> {
    duration(text).map(Lifetime::covering)
}

pub fn timeout(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or("no answer comes in no time")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let time = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let time = time.map_err(|_| "expected seconds, or a time such as \"2h 30m\"")?;
    if time > Lifetime::FOREVER.duration() { Err("at most 4294967295 seconds") } else { Ok(time) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_and_zones_are_told_from_ipv6_addresses() {
        for (text, endpoint, zone) in [
            ("192.168.1.1", "192.168.1.1:5351", None),
            ("192.168.1.1:7", "192.168.1.1:7", None),
            ("2001:db8::1:7", "[2001:db8::1:7]:5351", None),
            ("[fe80::1%eth0]:7", "[fe80::1]:7", Some("eth0")),
        ] {
            let expected = Server { endpoint: endpoint.parse().unwrap(), zone: zone.map(String::from) };
            assert_eq!(server(text), Ok(expected));
        }
        for text in ["", "router", "fe80::1", "10.0.0.1%eth0", "10.0.0.1:0", "0.0.0.0", "224.0.0.1"] {
            assert!(server(text).is_err(), "{text}");
        }
        for (text, prefix, port) in [
            ("198.51.100.7/24:443", "198.51.100.0/24", Some(Port(443))),
            ("2001:db8::7", "2001:db8::7/128", None),
            ("[2001:db8::/32]:53", "2001:db8::/32", Some(Port(53))),
        ] {
            assert_eq!(filter(text), Ok(Filter { prefix: prefix.parse().unwrap(), port }));
        }
    }
}
