//! Checks a file's entries against each other, and makes a [`Topology`] of them.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::ops::Range;
use std::path::{Component, Path};
use std::sync::Arc;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeValue, ValueDeserializer};

use super::schema::{Address, Bridge, File, Host, Interface, InterfaceName, Link, Route};
use super::{Place, TopologyFile};
use crate::config::{Config, ConfigError, Source, nearest, parse_prefix, span_of};
use crate::lab::plan::{self, BridgePlan, GatewayPlan, HostPlan, Impairment, LinkPlan, Plug, ShellCommand};
use crate::lab::{Topology, waves};

const MAX_HOSTS: usize = 2000;
const MAX_LINKS: usize = 1000;
const MAX_INTERFACES: usize = 4000;
/// A bridge of the kernel's has 1,023 ports at most.
const MAX_ENDS: usize = 1001;
/// The kernel takes IPv6 off an interface with a smaller MTU.
const MIN_IPV6_MTU: u32 = 1280;

type Checked<T = ()> = Result<T, ConfigError>;

/// `root` is the document that `entries` were read from.
pub fn read(file: &TopologyFile, root: &DeValue, entries: File) -> Checked<Topology> {
    let (topology, links, host_names) = Default::default();
    let mut reader =
        Reader { file: Arc::new(file.clone()), source: file.source(), topology, links, host_names };
    if entries.host.is_empty() {
        let advice = "`portgate lab show home` prints a topology to begin with";
        return Err(ConfigError(format!("{}: there is no [[host]]: {advice}", file.name)));
    }
    entries.link.iter().try_for_each(|link| reader.declare(link))?;
    for (position, host) in entries.host.iter().enumerate() {
        reader.add_host(host)?;
        let config = root.get("host").and_then(|it| it.get_ref().get(position)?.get_ref().get("portgate"));
        config.map_or(Ok(()), |config| reader.add_gateway(host, config))?;
    }
    reader.check_ends()?;
    waves::assign(&mut reader.topology);
    Ok(reader.topology)
}

struct Reader<'a> {
    file: Arc<TopologyFile>,
    source: Source<'a>,
    topology: Topology,
    links: HashMap<String, NamedLink>,
    host_names: HashSet<String>,
}

/// What is known of a link so far.
struct NamedLink {
    /// Where it is first named.
    span: Range<usize>,
    is_declared: bool,
    mtu: Option<u32>,
    offloads: Option<plan::Offloads>,
    ends: usize,
    /// The host that has each address.
    addresses: HashMap<IpAddr, String>,
}

impl Reader<'_> {
    fn require<T>(&self, holds: bool, at: &Spanned<T>, problem: impl FnOnce() -> String) -> Checked {
        if holds { Ok(()) } else { Err(self.source.point(&problem(), at.span())) }
    }

    fn place<T>(&self, of: &Spanned<T>) -> Place {
        Place { file: self.file.clone(), span: of.span() }
    }

    fn declare(&mut self, link: &Link) -> Checked {
        let name = &link.name.get_ref().0;
        self.require(!self.links.contains_key(name), &link.name, || twice("link", name))?;
        let impairment = Impairment {
            rate: link.rate.map(|rate| rate.0),
            loss: link.loss.map_or(0.0, |loss| loss.0),
            delay: link.delay.map(|delay| delay.0).unwrap_or_default(),
        };
        let named = self.add_link(name, &link.name, impairment)?;
        (named.is_declared, named.mtu, named.offloads) =
            (true, link.mtu.map(|it| it.0), link.offloads.map(|it| it.0));
        Ok(())
    }

    fn add_link<T>(
        &mut self,
        name: &str,
        at: &Spanned<T>,
        impairment: Impairment,
    ) -> Checked<&mut NamedLink> {
        self.require(self.links.len() < MAX_LINKS, at, || {
            format!("a lab may have {MAX_LINKS} links at most")
        })?;
        self.topology.links.push(LinkPlan { name: name.into(), entry: Some(at.span().start), impairment });
        let (mtu, offloads, addresses) = Default::default();
        let link = NamedLink { span: at.span(), is_declared: false, mtu, offloads, ends: 0, addresses };
        Ok(self.links.entry(name.into()).or_insert(link))
    }

    fn add_host(&mut self, host: &Host) -> Checked {
        let name = &host.name.get_ref().0;
        let is_new = self.host_names.insert(name.clone());
        self.require(is_new, &host.name, || twice("host", name))?;
        let has_room = self.host_names.len() <= MAX_HOSTS;
        self.require(has_room, &host.name, || format!("a lab may have {MAX_HOSTS} hosts at most"))?;
        let mut names = HashSet::new();
        for interface in interface_names(host) {
            let own = &interface.get_ref().0;
            self.require(names.insert(own), interface, || twice(&format!("interface of {name}"), own))?;
        }
        host.interfaces.iter().try_for_each(|interface| self.add_interface(name, interface))?;
        let commands = |texts: &[Spanned<String>]| -> Checked<Vec<ShellCommand>> {
            let command = |text: &Spanned<String>| {
                self.require(!text.get_ref().contains('\0'), text, || "a command cannot have a NUL".into())?;
                Ok(ShellCommand { text: text.get_ref().clone(), place: self.place(text) })
            };
            texts.iter().map(command).collect()
        };
        let (mut ports, mut routes) = (HashSet::new(), HashSet::new());
        let plan = HostPlan {
            name: name.clone(),
            entry: Some(host.name.span().start),
            bridges: host
                .bridges
                .iter()
                .map(|it| self.bridge(host, it, &mut ports))
                .collect::<Checked<_>>()?,
            routes: host.routes.iter().map(|it| self.route(host, it, &mut routes)).collect::<Checked<_>>()?,
            forwards: host.forwarding,
            files: host.files.iter().map(|(path, text)| self.file(path, text)).collect::<Checked<_>>()?,
            setup: commands(&host.setup)?,
            start: commands(&host.start)?,
        };
        self.topology.hosts.push(plan);
        Ok(())
    }

    fn add_interface(&mut self, host: &str, interface: &Interface) -> Checked {
        let (at, name) = (&interface.link, &interface.link.get_ref().0);
        let has_room = self.topology.plugs.len() < MAX_INTERFACES;
        self.require(has_room, &interface.name, || {
            format!("a lab may have {MAX_INTERFACES} interfaces at most")
        })?;
        let ends = match self.links.get(name) {
            Some(link) => link.ends,
            None => self.add_link(name, at, Impairment::default())?.ends,
        };
        self.require(ends < MAX_ENDS, at, || format!("a link may have {MAX_ENDS} ends at most"))?;
        let link = self.links.get_mut(name).expect("it was added above");
        link.ends += 1;
        let mtu = interface.mtu.map(|mtu| mtu.0).or(link.mtu);
        for written in &interface.addresses {
            let address = written.get_ref().0.addr();
            let problem = match link.addresses.insert(address, host.into()) {
                Some(other) => format!("{other} has {address} on the link {name} already"),
                None if address.is_ipv6() && mtu.is_some_and(|mtu| mtu < MIN_IPV6_MTU) => {
                    format!("IPv6 needs an MTU of {MIN_IPV6_MTU} or more")
                }
                None => continue,
            };
            return Err(self.source.point(&problem, written.span()));
        }
        self.topology.plugs.push(Plug {
            link: name.clone(),
            host: host.into(),
            interface: interface.name.get_ref().0.clone(),
            addresses: texts(&interface.addresses),
            mtu,
            offloads: interface.offloads.map(|it| it.0).or(link.offloads),
        });
        Ok(())
    }

    /// `taken` are the ports of the host's earlier bridges.
    fn bridge(&self, host: &Host, bridge: &Bridge, taken: &mut HashSet<String>) -> Checked<BridgePlan> {
        for port in &bridge.ports {
            let name = &port.get_ref().0;
            let interface = host.interfaces.iter().find(|it| it.name.get_ref().0 == *name);
            self.require(interface.is_some(), port, || no_interface(host, name))?;
            self.require(taken.insert(name.clone()), port, || {
                format!("`{name}` is a bridge's port already")
            })?;
            let is_bare = interface.is_some_and(|it| it.addresses.is_empty());
            self.require(is_bare, port, || format!("`{name}` has addresses: give them to the bridge"))?;
        }
        let ports = bridge.ports.iter().map(|port| port.get_ref().0.clone()).collect();
        Ok(BridgePlan { name: bridge.name.get_ref().0.clone(), ports, addresses: texts(&bridge.addresses) })
    }

    /// `taken` are the prefixes and metrics of the host's earlier routes.
    fn route(
        &self,
        host: &Host,
        written: &Spanned<Route>,
        taken: &mut HashSet<(IpNet, Option<u32>)>,
    ) -> Checked<plan::Route> {
        let Route { to, via, interface, metric } = written.get_ref();
        self.require(via.is_some() || interface.is_some(), written, || {
            "a route needs `via` or `interface`".into()
        })?;
        let next_hop = via.as_ref().map(|via| *via.get_ref());
        let default = if next_hop.is_some_and(|it| it.is_ipv6()) { "::/0" } else { "0.0.0.0/0" };
        let prefix = parse_prefix(if to.get_ref() == "default" { default } else { to.get_ref() });
        let prefix = prefix.map_err(|why| self.source.point(&why, to.span()))?;
        self.require(taken.insert((prefix, *metric)), to, || {
            format!("there is a route to {prefix} already: give this one another `metric`")
        })?;
        if let Some(interface) = interface {
            let name = &interface.get_ref().0;
            self.require(has_interface(host, name), interface, || no_interface(host, name))?;
        }
        if let (Some(via), Some(next_hop)) = (via, next_hop) {
            let is_alike = next_hop.is_ipv4() == prefix.addr().is_ipv4();
            self.require(is_alike, via, || format!("{next_hop} is not of the family of {prefix}"))?;
            let is_link_local = matches!(next_hop, IpAddr::V6(it) if it.is_unicast_link_local());
            self.require(interface.is_some() || !is_link_local, via, || {
                format!("{next_hop} is link-local, so the route needs `interface` too")
            })?;
            let mut addresses = (host.interfaces.iter().flat_map(|it| &it.addresses))
                .chain(host.bridges.iter().flat_map(|it| &it.addresses));
            let is_near = interface.is_some() || addresses.any(|it| it.get_ref().0.contains(&next_hop));
            self.require(is_near, via, || {
                format!("{next_hop} is on none of {}'s subnets", host.name.get_ref().0)
            })?;
        }
        Ok(plan::Route {
            destination: prefix.to_string(),
            via: next_hop,
            interface: interface.as_ref().map(|it| it.get_ref().0.clone()),
            metric: *metric,
            place: Some(self.place(written)),
        })
    }

    /// A host shares every other folder with the machine.
    fn file(&self, path: &str, text: &Spanned<String>) -> Checked<(String, String)> {
        let inside = Path::new(path).strip_prefix("/run").ok().filter(|it| it.file_name().is_some());
        let is_own =
            inside.is_some_and(|it| it.components().all(|part| matches!(part, Component::Normal(_))));
        self.require(is_own, text, || {
            format!("{path:?} is not a file under /run, which alone is the host's own")
        })?;
        Ok((path.into(), text.get_ref().clone()))
    }

    fn add_gateway(&mut self, host: &Host, written: &Spanned<DeValue>) -> Checked {
        let blame = |key: &str, message: &str| {
            self.source.point(message, span_of(written.get_ref(), key).unwrap_or(written.span()))
        };
        if let Some(key) =
            ["state_dir", "run_dir", "pin_dir"].iter().find(|key| written.get_ref().get(**key).is_some())
        {
            return Err(blame(key, &format!("the lab sets {key}: leave it out")));
        }
        let config = Config::deserialize(ValueDeserializer::from(written.clone()));
        let config = config.map_err(|error| self.source.explain(&error))?;
        config.check().map_err(|fault| blame(&fault.key, &fault.message))?;
        // A command may make further interfaces, for which the daemon waits.
        let is_complete = host.setup.is_empty() && host.start.is_empty();
        if let Some(name) = config.interfaces().find(|name| is_complete && !has_interface(host, name)) {
            return Err(blame(config.key_of(name), &no_interface(host, name)));
        }
        for bridge in host.bridges.iter().filter(|_| is_complete) {
            let is_port = |name: &&str| bridge.ports.iter().any(|port| port.get_ref().0 == *name);
            if let Some(name) = config.interfaces().find(is_port) {
                let problem = format!("`{name}` is a port of `{}`: name the bridge", bridge.name.get_ref().0);
                return Err(blame(config.key_of(name), &problem));
            }
        }
        self.topology.gateways.push(GatewayPlan {
            host: host.name.get_ref().0.clone(),
            wan: config.wan.interface,
            lans: config.lan.interfaces,
            config: host.portgate.clone().unwrap_or_default(),
            wave: 0,
        });
        Ok(())
    }

    /// A link that one interface alone names, or none, is probably misspelt.
    fn check_ends(&self) -> Checked {
        let names = || self.topology.links.iter().map(|link| link.name.as_str());
        for name in names() {
            let link = &self.links[name];
            let problem = match (link.ends, link.is_declared) {
                (0, _) => format!("no interface is on the link `{name}`"),
                (1, false) => {
                    format!("no other interface is on the link `{name}`, and no [[link]] declares it")
                }
                _ => continue,
            };
            let meant = nearest(name, names().filter(|other| *other != name));
            return Err(self.source.point(&hinted(problem, meant), link.span.clone()));
        }
        Ok(())
    }
}

fn interface_names(host: &Host) -> impl Iterator<Item = &Spanned<InterfaceName>> {
    host.interfaces.iter().map(|it| &it.name).chain(host.bridges.iter().map(|it| &it.name))
}

fn has_interface(host: &Host, name: &str) -> bool {
    interface_names(host).any(|it| it.get_ref().0 == name)
}

fn no_interface(host: &Host, name: &str) -> String {
    let meant = nearest(name, interface_names(host).map(|it| it.get_ref().0.as_str()));
    hinted(format!("{} has no interface `{name}`", host.name.get_ref().0), meant)
}

fn hinted(problem: String, hint: Option<String>) -> String {
    hint.map_or_else(|| problem.clone(), |hint| format!("{problem}: {hint}"))
}

fn twice(what: &str, name: &str) -> String {
    format!(
        "another {what} is named `{name}`: rename one or, if they come from a `count`, put {{n}} in the name"
    )
}

fn texts(addresses: &[Spanned<Address>]) -> Vec<String> {
    addresses.iter().map(|address| address.get_ref().0.to_string()).collect()
}
