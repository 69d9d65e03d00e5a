//! OpenWrt's /etc/config/upnpd, from which its init script writes a miniupnpd.conf. The defaults are that script's.

use super::Context;
use super::line::Fault;
use super::settings::Settings;
use super::uci::{Section, Setting};
use crate::text::printable;

const GENERATED: &str = "import the file that OpenWrt makes of this one, /var/etc/miniupnpd.conf";

/// Each switch, with its key in miniupnpd.conf.
const SWITCHES: &[(&str, &str)] = &[
    ("enable_upnp", "enable_upnp"),
    ("enable_natpmp", "enable_natpmp"),
    ("secure_mode", "secure_mode"),
    ("igdv1", "force_igd_desc_v1"),
    ("use_stun", "ext_perform_stun"),
];

/// Each other option that miniupnpd.conf has a key for.
const VALUES: &[(&str, &str)] = &[
    ("port", "http_port"),
    ("external_ip", "ext_ip"),
    ("stun_host", "ext_stun_host"),
    ("stun_port", "ext_stun_port"),
];

/// Each option that is skipped for the same reason as a key of another name.
const SKIPPED_AS: &[(&str, &str)] = &[
    ("upnp_lease_file", "lease_file"),
    ("external_iface6", "ext_ifname6"),
    ("serial_number", "serial"),
    ("download", "bitrate_down"),
    ("upload", "bitrate_up"),
];

/// The options that name the interfaces, or turn the service off.
const OWN: &[&str] = &["enabled", "external_iface", "external_zone", "internal_iface"];

/// Options of a later format, which denies by default, and whose presets need each network's subnet.
const LATER: &[&str] = &["enable_protocols", "enabled_protocols", "access_defaults", "check_acl"];

const RULE_OPTIONS: &[&str] = &["action", "ext_ports", "int_addr", "int_ports", "comment"];

pub fn read(sections: &[Section<'_>], context: &Context<'_>) -> Result<Settings, Fault> {
    let mut settings = Settings::of_openwrt();
    for section in sections {
        match section.kind.as_str() {
            "upnpd" => read_service(section, &mut settings, context)?,
            "perm_rule" => read_rule(section, &mut settings)?,
            // Such a section may hold rules, and to skip it could allow more than it did.
            _ => {
                return Err(section
                    .line
                    .fault(format!("portgate reads `upnpd` and `perm_rule` sections only: {GENERATED}")));
            }
        }
    }
    Ok(settings)
}

fn read_service(section: &Section<'_>, settings: &mut Settings, context: &Context<'_>) -> Result<(), Fault> {
    if let Some(later) = LATER.iter().find_map(|name| section.get(name)) {
        return Err(later
            .line
            .fault(format!("portgate does not read the format that has this option: {GENERATED}")));
    }
    if let Some(other) = section.get("config_file") {
        return Err(other
            .line
            .fault("with this option OpenWrt ignores the others: import the file that it names"));
    }
    for option in section.options.iter().filter(|it| !it.value.is_empty() && !OWN.contains(&it.name.as_str()))
    {
        let key_in =
            |table: &[(&str, &'static str)]| Some(table.iter().find(|(it, _)| *it == option.name)?.1);
        let outcome = match (key_in(SWITCHES), key_in(VALUES)) {
            (Some(key), _) => settings.set(key, if is_on(option)? { "yes" } else { "no" }, context),
            (_, Some("http_port")) if option.value == "auto" => settings.set("http_port", "0", context),
            (_, Some(key)) => settings.set(key, &option.value, context),
            (None, None) => {
                let known = SWITCHES.iter().chain(VALUES).map(|&(name, _)| name).chain(OWN.iter().copied());
                settings.skip_key(&option.name, key_in(SKIPPED_AS).unwrap_or(&option.name), known);
                Ok(())
            }
        };
        outcome.map_err(|message| option.line.fault(message))?;
    }
    if section.get("enabled").map(is_on).transpose()? == Some(false) {
        (settings.no_upnp, settings.pcp) = (true, false);
        settings.notices.push("turned UPnP, PCP and NAT-PMP off, as `option enabled '0'` does".into());
    }
    read_interfaces(section, settings, context)
}

/// The words that OpenWrt's scripts take for a switch.
fn is_on(option: &Setting<'_>) -> Result<bool, Fault> {
    match option.value.to_lowercase().as_str() {
        "1" | "on" | "true" | "yes" | "enabled" => Ok(true),
        "0" | "off" | "false" | "no" | "disabled" => Ok(false),
        _ => Err(option.line.fault("the value must be '1' or '0'")),
    }
}

/// The file names logical interfaces, which only /etc/config/network ties to devices. A name is taken only if this host
/// has a device of that name.
fn read_interfaces(
    section: &Section<'_>,
    settings: &mut Settings,
    context: &Context<'_>,
) -> Result<(), Fault> {
    let mut devices = |option: &str| {
        let named = section.get(option);
        let names = Vec::from_iter(named.iter().flat_map(|it| it.value.split_whitespace()).map(String::from));
        if names.is_empty() || !names.iter().all(|name| (context.has_interface)(name)) {
            let message = "OpenWrt's interface names are logical ones, which portgate cannot resolve: name the devices with \
                           --wan and --lan, as in `--wan pppoe-wan --lan br-lan`";
            return Err(named.map_or(&section.line, |it| &it.line).fault(message));
        }
        settings.notices.push(format!(
            "took {option} `{}` for this host's device of that name: OpenWrt's logical names may need --wan and --lan",
            printable(&names.join(" "))
        ));
        Ok(names)
    };
    let wan = context.wan.is_none().then(|| devices("external_iface")).transpose()?;
    let lans = context.lans.is_empty().then(|| devices("internal_iface")).transpose()?;
    (settings.wan, settings.lans) = (wan.map(|names| names.join(" ")), lans.unwrap_or_default());
    Ok(())
}

fn read_rule(section: &Section<'_>, settings: &mut Settings) -> Result<(), Fault> {
    // OpenWrt ignores such an option too, so the rule means here what it meant there.
    for option in section.options.iter().filter(|it| !RULE_OPTIONS.contains(&it.name.as_str())) {
        settings.skip_key(&option.name, "", RULE_OPTIONS.iter().copied());
    }
    let term = |name, default: &str| match section.get(name) {
        Some(it)
            if it.value.contains(|letter: char| letter.is_whitespace() || matches!(letter, '"' | '#')) =>
        {
            Err(it.line.fault("the value must be one word: each address or range needs a rule of its own"))
        }
        option => Ok(option.map_or(default, |it| &it.value).to_owned()),
    };
    // A range may be written as iptables has it.
    let ports = |name| term(name, "0-65535").map(|range| range.replace(':', "-"));
    let rule =
        [term("action", "deny")?, ports("ext_ports")?, term("int_addr", "0.0.0.0/0")?, ports("int_ports")?];
    let added = settings
        .add_rule(&rule.join(" "))
        .unwrap_or_else(|| Err("the action must be `allow` or `deny`".into()));
    added.map_err(|message| section.line.fault(message))
}
