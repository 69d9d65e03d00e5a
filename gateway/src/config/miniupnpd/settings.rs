//! The lines of miniupnpd.conf.

use std::net::Ipv4Addr;
use std::num::NonZeroU16;

use super::Context;
use super::rule::Rule;
use crate::config::source::nearest;

/// miniupnpd's defaults, which are also its floor and its cap.
const LIFETIMES: (u32, u32) = (120, 86_400);

const TAKEN: &[&str] = &[
    "ext_ifname",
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
        "portgate reports the WAN's address, or learns the public one from the carrier by PCP",
        &[
            "ext_ip",
            "ext_perform_stun",
            "ext_stun_host",
            "ext_stun_port",
            "ext_allow_private_ipv4",
            "ignore_private_ip_check",
        ],
    ),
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
    pub notices: Vec<String>,
    min_lifetime: Option<u32>,
    max_lifetime: Option<u32>,
    rules: Vec<Rule>,
}

impl Settings {
    pub fn read(&mut self, line: &str, context: &Context<'_>) -> Result<(), String> {
        if let Some(rule) = Rule::parse(line, &mut self.notices) {
            self.rules.extend(rule?);
            return Ok(());
        }
        let (key, value) =
            line.split_once('=').ok_or("this is neither `key=value` nor an `allow` or `deny` rule")?;
        let (key, value) = (key.trim().to_lowercase(), value.trim());
        if TAKEN.contains(&key.as_str()) && value.starts_with(['"', '\'']) {
            return Err("miniupnpd takes quotes as part of the value: remove them".into());
        }
        match key.as_str() {
            "ext_ifname" if value.contains(char::is_whitespace) => {
                return Err("the value must be one interface; a comment needs a line of its own".into());
            }
            "ext_ifname" => self.wan = Some(value.to_owned()).filter(|name| !name.is_empty()),
            "listening_ip" if context.lans.is_empty() => self.listen(value, context)?,
            "listening_ip" => {}
            "http_port" | "port" => self.port = NonZeroU16::new(number(value, "a port")?),
            "enable_upnp" => self.no_upnp = !self.is_yes(&key, value),
            "enable_natpmp" | "enable_pcp_pmp" => {
                self.pcp =
                    value.parse::<i64>().map_or_else(|_| self.is_yes(&key, value), |number| number != 0)
            }
            "force_igd_desc_v1" => self.only_version_1 = self.is_yes(&key, value),
            "pcp_allow_thirdparty" => self.third_party = self.is_yes(&key, value),
            "min_lifetime" => self.min_lifetime = Some(number(value, "a number of seconds")?),
            "max_lifetime" => self.max_lifetime = Some(number(value, "a number of seconds")?),
            "secure_mode" if value.eq_ignore_ascii_case("no") => {
                self.skip("secure_mode=no", "a control point maps ports to itself only")
            }
            "secure_mode" => {}
            key => self.skip(key, reason_to_skip(key)?),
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

fn reason_to_skip(key: &str) -> Result<&'static str, String> {
    SKIPPED.iter().find(|(_, keys)| keys.contains(&key)).map(|&(reason, _)| reason).ok_or_else(|| {
        let known = TAKEN.iter().chain(SKIPPED.iter().flat_map(|&(_, keys)| keys));
        let hint = nearest(key, known.copied()).map(|hint| format!("; {hint}"));
        format!("miniupnpd has no such key{}", hint.unwrap_or_default())
    })
}

fn number<T: std::str::FromStr>(value: &str, what: &str) -> Result<T, String> {
    (if value.is_empty() { "0" } else { value }).parse().map_err(|_| format!("the value must be {what}"))
}
