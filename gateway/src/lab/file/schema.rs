//! The keys of a topology file, once its counts are expanded, and how their values are written.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use crate::lab::plan::Offloads;

const MAX_NAME: usize = 32;
/// `IFNAMSIZ`, less the NUL.
const MAX_INTERFACE_NAME: usize = 15;
const MAX_DELAY: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a topology")]
pub struct File {
    #[serde(default)]
    pub host: Vec<Host>,
    #[serde(default)]
    pub link: Vec<Link>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a `[[host]]` table")]
pub struct Host {
    pub name: Spanned<Name>,
    /// Counts are expanded before this is read. The field puts `count` in the list of keys that an error shows.
    #[serde(rename = "count")]
    _count: Option<IgnoredAny>,
    #[serde(default)]
    pub interfaces: Vec<Interface>,
    #[serde(default)]
    pub bridges: Vec<Bridge>,
    #[serde(default)]
    pub routes: Vec<Spanned<Route>>,
    #[serde(default)]
    pub forwarding: bool,
    #[serde(default)]
    pub files: BTreeMap<String, Spanned<String>>,
    #[serde(default)]
    pub setup: Vec<Spanned<String>>,
    #[serde(default)]
    pub start: Vec<Spanned<String>>,
    pub portgate: Option<toml::Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an interface such as { name = \"eth0\", link = \"lan\" }")]
pub struct Interface {
    pub name: Spanned<InterfaceName>,
    pub link: Spanned<Name>,
    #[serde(default)]
    pub addresses: Vec<Spanned<Address>>,
    pub mtu: Option<Mtu>,
    pub offloads: Option<OffloadList>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a bridge such as { name = \"br0\", ports = [\"eth0\"] }")]
pub struct Bridge {
    pub name: Spanned<InterfaceName>,
    pub ports: Vec<Spanned<InterfaceName>>,
    #[serde(default)]
    pub addresses: Vec<Spanned<Address>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a route such as { to = \"default\", via = \"192.168.1.1\" }")]
pub struct Route {
    pub to: Spanned<String>,
    pub via: Option<Spanned<IpAddr>>,
    pub interface: Option<Spanned<InterfaceName>>,
    pub metric: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a `[[link]]` table")]
pub struct Link {
    pub name: Spanned<Name>,
    #[serde(rename = "count")]
    _count: Option<IgnoredAny>,
    pub mtu: Option<Mtu>,
    pub offloads: Option<OffloadList>,
    pub rate: Option<Rate>,
    pub loss: Option<Loss>,
    pub delay: Option<Delay>,
}

/// Of a host or a link.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Name(pub String);

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct InterfaceName(pub String);

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Address(pub IpNet);

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "i64")]
pub struct Mtu(pub u32);

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Vec<OffloadName>")]
pub struct OffloadList(pub Offloads);

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum OffloadName {
    Gro,
    Tso,
    TxChecksum,
}

/// In bits per second.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Rate(pub u64);

/// In percent.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Loss(pub f64);

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Delay(pub Duration);

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        name(text, MAX_NAME).map(Self)
    }
}

impl TryFrom<String> for InterfaceName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if matches!(text.as_str(), "lo" | "all" | "default") {
            return Err(format!("the kernel keeps the name `{text}` for itself"));
        }
        name(text, MAX_INTERFACE_NAME).map(Self)
    }
}

fn name(text: String, max_len: usize) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_plain && text.len() <= max_len && text.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Ok(text);
    }
    let rule = format!(
        "use up to {max_len} letters, digits, dots, dashes and underscores, from a letter or a digit"
    );
    Err(format!("{text:?} cannot be a name: {}", advice(&text, &rule)))
}

/// Braces that are still there were probably meant as a placeholder.
fn advice<'a>(text: &str, otherwise: &'a str) -> &'a str {
    let placeholders = "in an entry with a `count`, write {n}, {n+1}, {n:x} or {100.64.0.1+n}";
    if text.contains('{') { placeholders } else { otherwise }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parsed = text.trim().split_once('/');
        let parsed =
            parsed.and_then(|(address, len)| IpNet::new(address.parse().ok()?, len.parse().ok()?).ok());
        parsed.filter(|it| !it.addr().is_multicast() && !it.addr().is_unspecified()).map(Self).ok_or_else(
            || {
                let example = "write one such as 192.168.1.1/24 or 2001:db8::1/64";
                format!("{text:?} is not a host's address with a prefix length: {}", advice(&text, example))
            },
        )
    }
}

impl TryFrom<i64> for Mtu {
    type Error = &'static str;

    fn try_from(mtu: i64) -> Result<Self, Self::Error> {
        let mtu = u16::try_from(mtu).ok().filter(|&mtu| mtu >= 68);
        mtu.map(|mtu| Self(mtu.into())).ok_or("mtu must be from 68 to 65535")
    }
}

impl TryFrom<Vec<OffloadName>> for OffloadList {
    type Error = &'static str;

    fn try_from(names: Vec<OffloadName>) -> Result<Self, Self::Error> {
        let [gro, tso, tx_checksum] =
            [OffloadName::Gro, OffloadName::Tso, OffloadName::TxChecksum].map(|name| names.contains(&name));
        if tso && !tx_checksum {
            Err("`tso` needs `tx-checksum`")
        } else {
            Ok(Self(Offloads { gro, tso, tx_checksum }))
        }
    }
}

impl TryFrom<toml::Value> for Rate {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        // To tc, "mbps" is megabytes, and to most people it is megabits. So it is not among the units.
        let scale = |unit: &str| match unit.to_lowercase().trim_end_matches("/s") {
            "bit" => Some(1.0),
            "kbit" => Some(1e3),
            "mbit" => Some(1e6),
            "gbit" => Some(1e9),
            _ => None,
        };
        let rate = quantity(&value, scale).filter(|rate| (8e3..=1e11).contains(rate));
        rate.map(|rate| Self(rate.round() as u64))
            .ok_or("rate must be written as \"10 Mbit/s\", from 8 kbit/s to 100 Gbit/s")
    }
}

impl TryFrom<toml::Value> for Loss {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let loss = quantity(&value, |unit| (unit == "%").then_some(1.0)).filter(|&loss| loss <= 100.0);
        loss.map(Self).ok_or("loss must be written as \"0.5%\", up to 100%")
    }
}

impl TryFrom<toml::Value> for Delay {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let scale = |unit: &str| match unit.to_lowercase().as_str() {
            "us" | "µs" => Some(1.0),
            "ms" => Some(1e3),
            "s" => Some(1e6),
            _ => None,
        };
        let delay = quantity(&value, scale).map(|micros| Duration::from_micros(micros.round() as u64));
        delay
            .filter(|&delay| delay <= MAX_DELAY)
            .map(Self)
            .ok_or("delay must be written as \"20 ms\", up to 10 s")
    }
}

/// A number that is not negative, times the scale of the unit after it. A bare number is refused as ambiguous.
fn quantity(value: &toml::Value, scale: impl Fn(&str) -> Option<f64>) -> Option<f64> {
    let text = value.as_str()?.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    Some(number.parse::<f64>().ok()? * scale(unit.trim())?)
}
