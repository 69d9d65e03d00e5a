//! Reads miniupnpd's files. docs/guide/miniupnpd.md says what becomes of each setting.

mod leases;
mod line;
mod openwrt;
mod rule;
mod settings;
#[cfg(test)]
mod tests;
mod uci;

use std::fmt::Write;
use std::net::Ipv4Addr;

pub use leases::{Lease, Origin, leases};
use toml::Value;

use self::line::{Fault, Line};
use self::settings::Settings;
use super::source::Source;
use super::{Config, ConfigError, StunServer};

/// What the file alone may not tell.
pub struct Context<'a> {
    pub wan: Option<String>,
    pub lans: Vec<String>,
    /// The interface of this host that has an address.
    pub interface_of: &'a dyn Fn(Ipv4Addr) -> Option<String>,
    /// Whether this host has an interface of a name.
    pub has_interface: &'a dyn Fn(&str) -> bool,
    /// Its folders are kept.
    pub folders: &'a Config,
}

pub struct Imported {
    pub toml: String,
    /// One line for each setting that is skipped, or has another effect here.
    pub notices: Vec<String>,
}

pub fn configuration(name: &str, bytes: &[u8], context: &Context<'_>) -> Result<Imported, ConfigError> {
    let source = Source::decode(name, bytes);
    // With --wan and --lan, a copy that has failed would pass for a file that allows everything.
    if source.text.trim().is_empty() {
        return Err(ConfigError(format!("{name} is empty: name the file that miniupnpd runs with")));
    }
    let mut settings =
        read(&source.text, context).map_err(|fault| source.point(&fault.message, fault.span))?;
    let stun = settings.take_stun_server();
    if settings.only_allows() {
        settings
            .notices
            .push("added a rule that allows the rest, as miniupnpd does where no rule denies".into());
    }
    let missing =
        |key, flag| ConfigError(format!("{name} has no {key}: add it, or name the interface with {flag}"));
    let wan = context.wan.as_ref().or(settings.wan.as_ref()).ok_or_else(|| missing("ext_ifname", "--wan"))?;
    let lans = [&context.lans, &settings.lans].into_iter().find(|lans| !lans.is_empty());
    let lans = lans.ok_or_else(|| missing("listening_ip", "--lan"))?;
    let toml = render(&settings, wan, stun, lans, context.folders);
    Config::parse(&format!("the configuration made from {name}"), toml.as_bytes())?;
    Ok(Imported { toml, notices: settings.notices })
}

fn read(file: &str, context: &Context<'_>) -> Result<Settings, Fault> {
    if uci::is_uci(file) {
        return openwrt::read(&uci::sections(file)?, context);
    }
    let mut settings = Settings::default();
    for line in Line::all(file) {
        settings.read(line.text, context).map_err(|message| line.fault(message))?;
    }
    Ok(settings)
}

fn render(
    settings: &Settings,
    wan: &str,
    stun: Option<StunServer>,
    lans: &[String],
    folders: &Config,
) -> String {
    let (mut text, usual) = (String::from("# Imported from miniupnpd.\n"), Config::default());
    let mut line = |line: String| _ = writeln!(text, "{line}");
    settings.notices.iter().for_each(|notice| line(format!("# {notice}")));
    for (key, folder, usual) in [
        ("state_dir", &folders.state_dir, usual.state_dir),
        ("run_dir", &folders.run_dir, usual.run_dir),
        ("pin_dir", &folders.pin_dir, usual.pin_dir),
    ] {
        if *folder != usual {
            line(format!("{key} = {}", Value::from(folder.display().to_string())));
        }
    }
    line(format!("\n[wan]\ninterface = {}", Value::from(wan)));
    settings.public_address.inspect(|address| line(format!("public_address = \"{address}\"")));
    stun.inspect(|server| line(format!("stun = [\"{server}\"]")));
    line(format!("\n[lan]\ninterfaces = {}", Value::from(lans.to_vec())));
    line("\n[policy]\n# miniupnpd has no quota: this is every TCP and UDP port.\nmappings_per_subscriber = 131070".into());
    line("rules = [".into());
    settings.rules().for_each(|rule| line(format!("    \"{rule}\",")));
    let (pcp, (shortest, longest)) = (settings.pcp, settings.lifetimes());
    line(format!(
        "]\n\n[pcp]\nenabled = {pcp}\nnatpmp = {pcp}\nmin_lifetime = {shortest}\nmax_lifetime = {longest}"
    ));
    line("# As with miniupnpd, a program that has restarted with a new nonce keeps its ports.".into());
    line("nonce = \"same-host\"".into());
    if settings.third_party {
        line("third_party = [\"0.0.0.0/0\"]".into());
    }
    line(format!("\n[upnp]\nenabled = {}", !settings.no_upnp));
    settings.port.inspect(|port| line(format!("port = {port}")));
    if settings.only_version_1 {
        line("igd = \"1\"".into());
    }
    text
}
