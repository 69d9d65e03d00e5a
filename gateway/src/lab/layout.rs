//! What a built lab looks like, for people and for scripts.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Lab;

#[derive(Serialize, Deserialize)]
pub struct Layout {
    pub hosts: Vec<Host>,
}

#[derive(Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    /// Absent where the lab runs no portgate.
    gateway: Option<Daemon>,
    interfaces: Vec<Interface>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Daemon {
    Running,
    Stopped,
}

#[derive(Serialize, Deserialize)]
struct Interface {
    name: String,
    network: String,
    addresses: Vec<String>,
}

impl Layout {
    pub fn of(lab: &Lab) -> Self {
        Self { hosts: lab.hosts.iter().map(|(name, _)| Host::of(lab, name)).collect() }
    }
}

impl Host {
    fn of(lab: &Lab, name: &str) -> Self {
        let interfaces = lab.plugs.iter().filter(|plug| plug.host == name).map(|plug| Interface {
            name: plug.interface.clone(),
            network: plug.network.clone(),
            addresses: plug.addresses.clone(),
        });
        let gateway = lab.find_gateway(name).ok();
        let gateway = gateway.map(|it| if it.is_running() { Daemon::Running } else { Daemon::Stopped });
        Self { name: name.into(), gateway, interfaces: interfaces.collect() }
    }

    fn is_wired_to(&self, other: &Self) -> bool {
        self.interfaces
            .iter()
            .any(|ours| other.interfaces.iter().any(|theirs| ours.network == theirs.network))
    }
}

/// Draws the hosts from top to bottom, with a line between neighbours that share a network.
impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses = |interface: &Interface| interface.addresses.join(" ");
        let interfaces = self.hosts.iter().flat_map(|host| &host.interfaces);
        let width = interfaces.map(|interface| addresses(interface).len()).fold(17, usize::max);
        let mut above: Option<&Host> = None;
        for host in &self.hosts {
            if let Some(above) = above {
                writeln!(f, "{}", if above.is_wired_to(host) { "    |" } else { "" })?;
            }
            let mut role = match host.gateway {
                Some(Daemon::Running) => "portgate",
                Some(Daemon::Stopped) => "portgate, stopped",
                None => "",
            };
            let mut name = host.name.as_str();
            for interface in &host.interfaces {
                let line = format!("  {name:9} {:5} {:width$} {role}", interface.name, addresses(interface));
                writeln!(f, "{}", line.trim_end())?;
                (name, role) = ("", "");
            }
            above = Some(host);
        }
        Ok(())
    }
}
