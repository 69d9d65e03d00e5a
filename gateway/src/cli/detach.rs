//! `portgate detach`.

use super::ConfigFile;
use crate::config::Config;
use crate::daemon;
use crate::host::forwarding;

pub fn run(file: &ConfigFile) -> anyhow::Result<()> {
    // Only the folders matter here, so a wrong value elsewhere must not bar the way back. A file with an unknown key is
    // still refused, since that key may be a misspelt `pin_dir`, and the default may be another gateway's.
    let config = file.load_or_default().or_else(|error| match std::fs::read(file.path()) {
        Ok(_) => Config::load_folders(file.path()),
        Err(_) => Err(error),
    })?;
    daemon::detach(&config)?;
    warn_of_forwarding(&config);
    Ok(())
}

/// Forwarding that portgate did not turn on is not portgate's to turn off, but nothing stands in its packets' way now.
fn warn_of_forwarding(config: &Config) {
    // A gateway that ran with --wan and --lan has no file to name its LANs.
    let mut lans = forwarding::interfaces();
    lans.retain(|name| config.lan.interfaces.is_empty() || config.lan.interfaces.contains(name));
    let those =
        |is_on: fn(&str) -> bool| Vec::from_iter(lans.iter().map(String::as_str).filter(|it| is_on(it)));
    let (ipv4, ipv6) = (those(forwarding::is_on), those(forwarding::is_on_for_ipv6));
    if !ipv4.is_empty() {
        eprintln!(
            "portgate: warning: IPv4 forwarding stays on for {}, so packets from there now leave untranslated; \
             unless another NAT takes over, turn it off in /proc/sys/net/ipv4/conf/{}/forwarding",
            ipv4.join(", "),
            if let [only] = ipv4[..] { only } else { "*" }
        );
    }
    if !ipv6.is_empty() {
        eprintln!(
            "portgate: warning: IPv6 forwarding stays on for {}, so packets from and to there pass unfiltered; \
             unless another firewall takes over, run `sysctl net.ipv6.conf.all.forwarding=0`",
            ipv6.join(", ")
        );
    }
}
