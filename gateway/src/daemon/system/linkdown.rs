//! Has the kernel pass over the routes of an uplink that has no carrier. By default it goes on using them, so a pulled
//! cable would bring no failover.

use std::sync::Once;

use super::note::{Note, set_if_present};
use crate::config::Config;
use crate::host::sysctl;

fn note(config: &Config) -> Note {
    Note::new(config, "linkdown")
}

fn setting(scope: &str) -> String {
    format!("net/ipv4/conf/{scope}/ignore_routes_with_linkdown")
}

/// A failure is only a warning: the gateway works without the setting, as it must where `/proc/sys` is read-only.
pub fn follow(config: &Config) {
    static WARNING: Once = Once::new();
    if let Err(error) = apply(config) {
        WARNING
            .call_once(|| tracing::warn!("an uplink that loses its carrier may keep its routes: {error:#}"));
    }
}

fn apply(config: &Config) -> anyhow::Result<()> {
    let is_off = |name: &String| sysctl::get(name).is_ok_and(|value| value == "0");
    let is_needed = !config.uplink.is_empty() && is_off(&setting("all"));
    let wanted = Vec::from_iter(config.wans().filter(|_| is_needed).map(|wan| setting(&wan.interface)));
    note(config).restore_all_but(&wanted)?;
    for name in wanted.into_iter().filter(is_off) {
        note(config).remember(&[(name.clone(), "0".into())])?;
        set_if_present(&name, "1")?;
        tracing::info!("turned {name} on");
    }
    Ok(())
}

pub fn restore(config: &Config) -> anyhow::Result<()> {
    note(config).restore_all_but(&[])
}
