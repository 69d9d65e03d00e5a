//! Reads miniupnpd's files. docs/guide/miniupnpd.md says what becomes of each setting.

mod leases;
mod rule;
mod settings;
#[cfg(test)]
mod tests;

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::ops::Range;

pub use leases::{Lease, Origin, leases};
use toml::Value;

use self::settings::Settings;
use super::source::Source;
use super::{Config, ConfigError};

/// What the file alone may not tell.
pub struct Context<'a> {
    pub wan: Option<String>,
    pub lans: Vec<String>,
    /// The interface of this host that has an address.
    pub interface_of: &'a dyn Fn(Ipv4Addr) -> Option<String>,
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
    let mut settings = Settings::default();
    for (span, line) in lines(&source.text) {
        settings.read(line, context).map_err(|fault| source.point(&fault, span))?;
    }
    let missing =
        |key, flag| ConfigError(format!("{name} has no {key}: add it, or name the interface with {flag}"));
    let wan = context.wan.as_ref().or(settings.wan.as_ref()).ok_or_else(|| missing("ext_ifname", "--wan"))?;
    let lans = [&context.lans, &settings.lans].into_iter().find(|lans| !lans.is_empty());
    let toml = render(&settings, wan, lans.ok_or_else(|| missing("listening_ip", "--lan"))?, context.folders);
    Config::parse(&format!("the configuration made from {name}"), toml.as_bytes())?;
    Ok(Imported { toml, notices: settings.notices })
}

/// The lines that say something, trimmed, each with its place in the text.
fn lines(text: &str) -> impl Iterator<Item = (Range<usize>, &str)> {
    let placed = text.split('\n').scan(0, |next, line| {
        let start = std::mem::replace(next, *next + line.len() + 1) + line.len() - line.trim_start().len();
        Some((start..start + line.trim().len(), line.trim()))
    });
    placed.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

fn render(settings: &Settings, wan: &str, lans: &[String], folders: &Config) -> String {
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
    line(format!("\n[lan]\ninterfaces = {}", Value::from(lans.to_vec())));
    line("\n[policy]\n# miniupnpd has no quota: this is every TCP and UDP port.\nmappings_per_subscriber = 131070".into());
    line("rules = [".into());
    settings.rules().for_each(|rule| line(format!("    \"{rule}\",")));
    let (pcp, (shortest, longest)) = (settings.pcp, settings.lifetimes());
    line(format!(
        "]\n\n[pcp]\nenabled = {pcp}\nnatpmp = {pcp}\nmin_lifetime = {shortest}\nmax_lifetime = {longest}"
    ));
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
