//! IPv4 forwarding, interface by interface, so that the host's other interfaces stay as they are. IPv6's is only read here.

use std::io;

use super::sysctl;

/// Turns forwarding on where it is off, and returns those interfaces. A failure changes nothing.
pub fn enable(interfaces: &[&str]) -> io::Result<Vec<String>> {
    let mut changed = Vec::new();
    for &interface in interfaces {
        match set(interface, true) {
            Ok(true) => changed.push(interface),
            Ok(false) => {}
            Err(error) => {
                // The first failure is the one to report.
                let _ = disable(&changed);
                return Err(error);
            }
        }
    }
    Ok(changed.into_iter().map(String::from).collect())
}

/// Turns forwarding off on every interface that still exists, then reports the first failure.
pub fn disable(interfaces: &[&str]) -> io::Result<()> {
    let mut failures =
        interfaces.iter().filter_map(|interface| set(interface, false).err()).collect::<Vec<_>>();
    failures.retain(|error| error.kind() != io::ErrorKind::NotFound);
    failures.into_iter().next().map_or(Ok(()), Err)
}

pub fn is_on(interface: &str) -> bool {
    sysctl::get(&setting(interface)).is_ok_and(|value| value != "0")
}

/// Whether the IPv6 packets that arrive on the interface are forwarded. Before Linux 6.17 there is one switch for all.
pub fn is_on_for_ipv6(interface: &str) -> bool {
    ["net/ipv6/conf/all/forwarding", &format!("net/ipv6/conf/{interface}/force_forwarding")]
        .iter()
        .any(|name| sysctl::get(name).is_ok_and(|value| value != "0"))
}

/// Every interface on which a packet can arrive from another host.
pub fn interfaces() -> Vec<String> {
    let mut names = sysctl::list("net/ipv4/conf");
    names.retain(|name| !matches!(name.as_str(), "all" | "default" | "lo"));
    names
}

fn setting(interface: &str) -> String {
    format!("net/ipv4/conf/{interface}/forwarding")
}

/// Returns whether the setting changed.
fn set(interface: &str, on: bool) -> io::Result<bool> {
    // No interface has such a name, and each would reach the settings of others.
    if matches!(interface, "all" | "default") || interface.contains('/') {
        return Err(io::Error::new(io::ErrorKind::NotFound, format!("there is no interface `{interface}`")));
    }
    Ok(sysctl::set(&setting(interface), if on { "1" } else { "0" })?.is_some())
}
