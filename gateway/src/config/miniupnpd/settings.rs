//! The lines of miniupnpd.conf.

use std::net::Ipv4Addr;
use std::num::NonZeroU16;

use super::Context;
use super::rule::Rule;
use crate::config::StunServer;
use crate::config::source::nearest;
use crate::net::is_host;
use crate::text::printable;

/// miniupnpd's defaults, which are also its floor and its cap.
const LIFETIMES: (u32, u32) = (120, 86_400);

/// What OpenWrt's init script writes where its file names no port.
const OPENWRT_PORT: u16 = 5000;

const TAKEN: &[&str] = &[
    "ext_ifname",
    "ext_ip",
    "ext_perform_stun",
    "ext_stun_host",
    "ext_stun_port",
    "listening_ip",
    "http_port",
    "port",
    "enable_upnp",
    "enable_natpmp",
    "enable_pcp_pmp",
    "secure_mode",
    "min_lifetime",
    "max_lifetime",
    "force_igd_desc_v1",
    "pcp_allow_thirdparty",
];

/// Each reason, with the keys that are skipped for it.
const SKIPPED: &[(&str, &[&str])] = &[
    (
        "portgate maps ports behind a private WAN address too",
        &["ext_allow_private_ipv4", "ignore_private_ip_check", "force_forwarding"],
    ),
    ("PORTGATE_LOG sets how much portgate logs", &["log_output"]),
    (
        "[firewall6] turns on portgate's own IPv6 firewall, with pinholes",
        &["ext_ifname6", "ipv6_disable", "ipv6_listening_ip", "lease_file6"],
    ),
    ("portgate has its own store, and --leases carries this file's mappings over", &["lease_file"]),
    (
        "portgate describes and announces itself",
        &[
            "uuid",
            "friendly_name",
            "serial",
            "model_number",
            "model_name",
            "model_description",
            "model_url",
            "manufacturer_name",
            "manufacturer_url",
            "presentation_url",
            "notify_interval",
            "system_uptime",
            "bitrate_up",
            "bitrate_down",
            "minissdpdsocket",
        ],
    ),
    ("portgate serves no HTTPS", &["https_port"]),
    (
        "portgate makes no firewall rules",
        &[
            "upnp_table_name",
            "upnp_nat_table_name",
            "upnp_forward_chain",
            "upnp_nat_chain",
            "upnp_nat_postrouting_chain",
            "upnp_nftables_family_split",
            "clean_ruleset_threshold",
            "clean_ruleset_interval",
            "anchor",
            "queue",
            "tag",
            "packet_log",
            "quickrules",
        ],
    ),
];

#[derive(Default)]
pub struct Settings {
    pub wan: Option<String>,
    pub lans: Vec<String>,
    pub port: Option<NonZeroU16>,
    pub no_upnp: bool,
    pub pcp: bool,
    pub only_version_1: bool,
    pub third_party: bool,
    pub public_address: Option<Ipv4Addr>,
    pub notices: Vec<String>,
    performs_stun: bool,
    stun_host: Option<StunServer>,
    stun_port: Option<NonZeroU16>,
    min_lifetime: Option<u32>,
    max_lifetime: Option<u32>,
    rules: Vec<Rule>,
}

impl Settings {
    pub fn of_openwrt() -> Self {
        Self { port: NonZeroU16::new(OPENWRT_PORT), pcp: true, ..Self::default() }
    }

    pub fn read(&mut self, line: &str, context: &Context<'_>) -> Result<(), String> {
        if let Some(added) = self.add_rule(line) {
            return added;
        }
        // A mistyped rule must not pass for an unknown key, since to skip it could allow more.
        let is_key = |key: &str| {
            !matches!(key, "" | "allow" | "deny")
                && key.chars().all(|it| it.is_ascii_alphanumeric() || "_-".contains(it))
        };
        let setting = line.split_once('=').map(|(key, value)| (key.trim().to_lowercase(), value.trim()));
        let (key, value) = setting
            .filter(|(key, _)| is_key(key))
            .ok_or("this is neither `key=value` nor an `allow` or `deny` rule")?;
        if TAKEN.contains(&key.as_str()) && value.starts_with(['"', '\'']) {
            return Err("miniupnpd takes quotes as part of the value: remove them".into());
        }
        self.set(&key, value, context)
    }

    /// `None` for a line that is no rule.
    pub fn add_rule(&mut self, line: &str) -> Option<Result<(), String>> {
        Some(Rule::parse(line, &mut self.notices)?.map(|rule| self.rules.extend(rule)))
    }

    pub fn set(&mut self, key: &str, value: &str, context: &Context<'_>) -> Result<(), String> {
        // miniupnpd reads a number or an address up to such a comment. A switch must be `yes` alone.
        let comment = value.match_indices('#').find(|&(at, _)| value[..at].ends_with(char::is_whitespace));
        let (switch, value) = (value, comment.map_or(value, |(at, _)| value[..at].trim_end()));
        let given = Some(value).filter(|value| !value.is_empty());
        match key {
            "ext_ifname" if value.contains(char::is_whitespace) => {
                return Err("the value must be one interface".into());
            }
            "ext_ifname" => self.wan = given.map(String::from),
            "ext_ip" => self.public_address = given.map(host_address).transpose()?,
            "ext_perform_stun" => {
                self.performs_stun = switch.eq_ignore_ascii_case("allow-filtered") || self.is_yes(key, switch)
            }
            "ext_stun_host" => self.stun_host = given.map(str::parse).transpose()?,
            "ext_stun_port" => self.stun_port = NonZeroU16::new(number(value, "a port")?),
            "listening_ip" if context.lans.is_empty() => self.listen(value, context)?,
            "listening_ip" => {}
            "http_port" | "port" => self.port = NonZeroU16::new(number(value, "a port")?),
            "enable_upnp" => self.no_upnp = !self.is_yes(key, switch),
            "enable_natpmp" | "enable_pcp_pmp" => {
                self.pcp =
                    value.parse::<i64>().map_or_else(|_| self.is_yes(key, switch), |number| number != 0)
            }
            "force_igd_desc_v1" => self.only_version_1 = self.is_yes(key, switch),
            "pcp_allow_thirdparty" => self.third_party = self.is_yes(key, switch),
            "min_lifetime" => self.min_lifetime = Some(number(value, "a number of seconds")?),
            "max_lifetime" => self.max_lifetime = Some(number(value, "a number of seconds")?),
            "secure_mode" if switch.eq_ignore_ascii_case("no") => {
                self.skip("secure_mode=no", "a control point maps ports to itself only")
            }
            "secure_mode" => {}
            key => self.skip_key(key, key, TAKEN.iter().copied()),
        }
        Ok(())
    }

    /// To miniupnpd any other value is no, even `true` or `yes # comment`, which its writer may not know.
    fn is_yes(&mut self, key: &str, value: &str) -> bool {
        let word = value.to_lowercase();
        if !matches!(word.as_str(), "yes" | "no" | "") {
            self.notices.push(format!("took {key} as no, as miniupnpd does: {value:?} is not `yes`"));
        }
        word == "yes"
    }

    fn skip(&mut self, setting: &str, reason: &str) {
        self.notices.push(format!("skipped {setting}: {reason}"));
    }

    /// Skips what the file calls `name`, and miniupnpd.conf calls `key`. It may be a slip for one of the `taken` names.
    pub fn skip_key<'a>(&mut self, name: &str, key: &str, taken: impl Iterator<Item = &'a str>) {
        let known =
            SKIPPED.iter().find(|(_, keys)| keys.contains(&key)).map(|&(reason, _)| reason.to_owned());
        let reason = known.unwrap_or_else(|| {
            let hint = nearest(name, taken).map(|hint| format!("; {hint}"));
            format!("portgate does not know this key{}", hint.unwrap_or_default())
        });
        self.skip(&printable(name), &reason);
    }

    /// The STUN server, if miniupnpd would ask one. Call it once, when every line has been read.
    pub fn take_stun_server(&mut self) -> Option<StunServer> {
        match (self.performs_stun, self.stun_host.take()) {
            (false, None) => {}
            (false, Some(_)) => self.skip("the STUN server", "the file does not turn STUN on"),
            (true, None) => self.skip("STUN", "the file names no server, and portgate has none built in"),
            (true, Some(_)) if self.public_address.is_some() => {
                self.skip("the STUN server", "the file gives the public address too")
            }
            (true, Some(server)) => {
                return Some(StunServer {
                    port: self.stun_port.map_or(server.port, NonZeroU16::get),
                    ..server
                });
            }
        }
        None
    }

    /// Whether the rules only seem to leave something out.
    pub fn only_allows(&self) -> bool {
        !self.rules.is_empty() && self.rules.iter().all(|rule| rule.allows() && !rule.matches_all())
    }

    /// The first word is an interface, or an address with or without a mask.
    fn listen(&mut self, value: &str, context: &Context<'_>) -> Result<(), String> {
        let Some(word) = value.split_whitespace().next() else { return Ok(()) };
        let name = match word.split('/').next().and_then(|address| address.parse::<Ipv4Addr>().ok()) {
            None => word.to_owned(),
            Some(address) => (context.interface_of)(address).ok_or_else(|| {
                format!("no interface of this host has {address}: name each LAN with --lan")
            })?,
        };
        if word != value {
            self.skip("what follows the first word of listening_ip", "a bridge's members need no naming");
        }
        if !self.lans.contains(&name) {
            self.lans.push(name);
        }
        Ok(())
    }

    pub fn lifetimes(&self) -> (u32, u32) {
        let (floor, cap) = LIFETIMES;
        (self.min_lifetime.unwrap_or(floor).max(floor), self.max_lifetime.unwrap_or(cap).min(cap))
    }

    /// Where no rule matches, miniupnpd allows and portgate denies.
    pub fn rules(&self) -> impl Iterator<Item = Rule> {
        let rest = (!self.rules.iter().any(Rule::matches_all)).then(Rule::allow_all);
        self.rules.iter().cloned().chain(rest)
    }
}

fn host_address(value: &str) -> Result<Ipv4Addr, &'static str> {
    value
        .parse()
        .ok()
        .filter(|&it| is_host(Ipv4Addr::into(it)))
        .ok_or("the value must be one host's IPv4 address")
}

fn number<T: std::str::FromStr>(value: &str, what: &str) -> Result<T, String> {
    (if value.is_empty() { "0" } else { value }).parse().map_err(|_| format!("the value must be {what}"))
}
