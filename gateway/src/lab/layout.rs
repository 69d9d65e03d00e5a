//! What a lab looks like, for people and for scripts.

use std::collections::HashMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::Topology;
use super::commands::START_LOG;
use super::plan::{Impairment, Plug};

/// The hosts, links or ends of a count are all shown only if they are this few.
const MAX_SHOWN_ALIKE: usize = 4;

#[derive(Clone, Serialize, Deserialize)]
pub struct Layout {
    pub hosts: Vec<Host>,
    #[serde(default)]
    pub links: Vec<Link>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    /// The first of the hosts that the same entry of the file has made.
    #[serde(default)]
    pub group: String,
    /// Absent where the lab runs no portgate.
    pub gateway: Option<Daemon>,
    pub interfaces: Vec<Interface>,
    #[serde(default)]
    pub bridges: Vec<Bridge>,
    /// The list is empty unless the lab is up.
    #[serde(default)]
    pub start: Vec<Start>,
}

/// One of a host's `start` commands.
#[derive(Clone, Serialize, Deserialize)]
pub struct Start {
    pub command: String,
    pub state: Progress,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Progress {
    /// The command runs, or a daemon that it has left does.
    Running,
    /// The command has succeeded, and left no daemon.
    Finished,
    /// The command has succeeded, and the daemons that it left have all ended.
    Stopped,
    Failed,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Daemon {
    /// In a topology, as against a lab that is up.
    Planned,
    Running,
    Stopped,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    #[serde(rename = "network")]
    pub link: String,
    pub addresses: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Bridge {
    pub name: String,
    pub ports: Vec<String>,
    pub addresses: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Link {
    pub name: String,
    /// As that of a host.
    pub group: String,
    pub ends: Vec<End>,
    #[serde(flatten)]
    pub impairment: Impairment,
    /// Whether it is impaired in user space, because it is slow or for want of netem.
    pub delay_line: bool,
    /// The hosts whose ends are cut.
    pub cut: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct End {
    pub host: String,
    pub interface: String,
}

impl Layout {
    pub fn of(topology: &Topology) -> Self {
        let mut firsts = HashMap::new();
        let mut group = |entry: Option<usize>, name: &String| {
            entry.map_or(name, |entry| firsts.entry(entry).or_insert_with(|| name.clone())).clone()
        };
        let hosts = Vec::from_iter(topology.hosts.iter().map(|host| {
            let interfaces = topology.plugs.iter().filter(|plug| plug.host == host.name).cloned();
            let interface =
                |plug: Plug| Interface { name: plug.interface, link: plug.link, addresses: plug.addresses };
            let bridges = host.bridges.iter().cloned();
            Host {
                name: host.name.clone(),
                group: group(host.entry, &host.name),
                gateway: topology.gateways.iter().any(|it| it.host == host.name).then_some(Daemon::Planned),
                interfaces: interfaces.map(interface).collect(),
                bridges: bridges
                    .map(|it| Bridge { name: it.name, ports: it.ports, addresses: it.addresses })
                    .collect(),
                start: Vec::new(),
            }
        }));
        let links = topology.links.iter().map(|link| {
            let ends = topology.plugs.iter().filter(|plug| plug.link == link.name);
            Link {
                name: link.name.clone(),
                group: group(link.entry, &link.name),
                ends: ends
                    .map(|plug| End { host: plug.host.clone(), interface: plug.interface.clone() })
                    .collect(),
                impairment: link.impairment,
                delay_line: false,
                cut: Vec::new(),
            }
        });
        Self { hosts, links: links.collect() }
    }

    /// A line for each `start` command that is in trouble.
    pub fn describe_troubles(&self) -> String {
        let line = |host: &Host, start: &Start| {
            let (name, command) = (&host.name, start.command.trim().replace(char::is_control, " "));
            let trouble = start.state.trouble()?;
            Some(format!("In {name}, `{command}` {trouble}. Its output is in that host's {START_LOG}.\n"))
        };
        self.hosts.iter().flat_map(|host| host.start.iter().filter_map(|start| line(host, start))).collect()
    }

    /// Whether one link joins each host to the next, and there is no other.
    fn is_chain(&self) -> bool {
        self.links.len() + 1 == self.hosts.len()
            && self.links.iter().all(|link| link.ends.len() == 2)
            && self.hosts.windows(2).all(|pair| pair[0].is_wired_to(&pair[1]))
    }

    /// A line for each link, with its ends and its state.
    pub fn describe_links(&self) -> String {
        let groups = HashMap::<_, _>::from_iter(self.hosts.iter().map(|host| (&host.name, &host.group)));
        let shown = abridge(&self.links, |link| &link.group, |link| !link.cut.is_empty());
        let width = self.links.iter().map(|link| link.name.len()).fold(9, usize::max);
        let line = |link: &Link| {
            let ends = abridge(&link.ends, |end| groups[&end.host], |_| false);
            let ends = Vec::from_iter(ends.iter().map(|end| end.map_or_else(more, End::to_string)));
            let state = Some(link.state()).filter(|state| !state.is_empty());
            let state = state.map(|state| format!("  ({state})")).unwrap_or_default();
            format!("{:width$} {}{state}", link.name, ends.join(", "))
        };
        shown.iter().map(|link| format!("  {}\n", link.map_or_else(more, line))).collect()
    }
}

impl Host {
    /// Each interface and bridge with its addresses. A bridge's port has its bridge in their place.
    pub fn rows(&self) -> Vec<(&str, Vec<String>)> {
        let interfaces = self.interfaces.iter().map(|interface| {
            let bridge = self.bridges.iter().find(|bridge| bridge.ports.contains(&interface.name));
            (
                &*interface.name,
                bridge.map_or(interface.addresses.clone(), |it| vec![format!("in {}", it.name)]),
            )
        });
        interfaces
            .chain(self.bridges.iter().map(|bridge| (&*bridge.name, bridge.addresses.clone())))
            .collect()
    }

    pub fn role(&self) -> String {
        let daemon =
            self.gateway.map(|it| if it == Daemon::Stopped { "portgate, stopped" } else { "portgate" });
        let states = [
            (Progress::Running, "start running"),
            (Progress::Finished, "start finished"),
            (Progress::Stopped, "start stopped"),
            (Progress::Failed, "start failed"),
        ];
        let states = states.into_iter().filter(|(state, _)| self.start.iter().any(|it| it.state == *state));
        Vec::from_iter(daemon.into_iter().chain(states.map(|(_, words)| words))).join(", ")
    }

    pub fn is_troubled(&self) -> bool {
        self.gateway == Some(Daemon::Stopped) || self.start.iter().any(|it| it.state.trouble().is_some())
    }

    fn is_wired_to(&self, other: &Self) -> bool {
        self.interfaces.iter().any(|ours| other.interfaces.iter().any(|theirs| ours.link == theirs.link))
    }
}

impl Progress {
    fn trouble(self) -> Option<&'static str> {
        match self {
            Self::Running | Self::Finished => None,
            Self::Stopped => Some("left a daemon, which has ended"),
            Self::Failed => Some("has failed"),
        }
    }
}

impl Link {
    /// The link's impairment and its cuts, or an empty text.
    pub fn state(&self) -> String {
        let cut = match self.cut.len() {
            0 => String::new(),
            all if all == self.ends.len() => "cut".into(),
            _ => format!("cut at {}", self.cut.join(", ")),
        };
        Vec::from_iter([self.impairment.to_string(), cut].into_iter().filter(|it| !it.is_empty())).join("; ")
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.interface)
    }
}

/// Lists the hosts from top to bottom. Those of a chain are joined by lines, and in any other lab each interface names its link.
impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = Vec::from_iter(self.hosts.iter().flat_map(Host::rows));
        let names = self.hosts.iter().map(|host| host.name.len()).fold(9, usize::max);
        let interfaces = rows.iter().map(|(name, _)| name.len()).fold(5, usize::max);
        let width = rows.iter().map(|(_, addresses)| addresses.join(" ").len()).fold(17, usize::max);
        let (is_chain, mut is_below_host) = (self.is_chain(), false);
        let link_of = |host: &Host, name: &str| {
            let interface = host.interfaces.iter().find(|it| !is_chain && it.name == name);
            interface.map(|it| format!("on {}  ", it.link)).unwrap_or_default()
        };
        let links =
            self.hosts.iter().flat_map(|host| host.interfaces.iter().map(|it| link_of(host, &it.name).len()));
        let links = links.max().unwrap_or(0);
        for host in abridge(&self.hosts, |host| &host.group, Host::is_troubled) {
            let host = match host {
                Ok(host) => host,
                Err(count) => {
                    writeln!(f, "  {}", more(count))?;
                    is_below_host = false;
                    continue;
                }
            };
            if is_below_host {
                writeln!(f, "{}", if is_chain { "    |" } else { "" })?;
            }
            let (mut name, mut role, mut rows) = (host.name.as_str(), host.role(), host.rows());
            rows.resize(rows.len().max(1), Default::default());
            for (interface, addresses) in rows {
                let (addresses, link) = (addresses.join(" "), link_of(host, interface));
                let line =
                    format!("  {name:names$} {interface:interfaces$} {link:links$}{addresses:width$} {role}");
                writeln!(f, "{}", line.trim_end())?;
                (name, role) = ("", String::new());
            }
            is_below_host = true;
        }
        Ok(())
    }
}

/// Of a large group, keeps the first, the last and those that stand out. An `Err` counts the items that are left out.
fn abridge<'a, T>(
    items: &'a [T],
    group: impl Fn(&'a T) -> &'a String,
    stands_out: impl Fn(&T) -> bool,
) -> Vec<Result<&'a T, usize>> {
    let (items, mut shown) = (Vec::from_iter(items), Vec::new());
    for alike in items.chunk_by(|one, other| group(one) == group(other)) {
        for (at, &item) in alike.iter().enumerate() {
            let is_shown =
                alike.len() <= MAX_SHOWN_ALIKE || at == 0 || at == alike.len() - 1 || stands_out(item);
            match shown.last_mut() {
                _ if is_shown => shown.push(Ok(item)),
                Some(Err(count)) => *count += 1,
                _ => shown.push(Err(1)),
            }
        }
    }
    shown
}

fn more(count: usize) -> String {
    format!("... {count} more")
}
