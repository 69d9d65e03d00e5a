//! Builds what a [`Topology`] describes, and holds it.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::parallel::Workers;
use super::plan::{GatewayPlan, HostPlan, LinkPlan, Plug};
use super::switch::Switch;
use super::{Gateway, Namespace, Topology};

/// A built lab. Dropping it removes it.
pub struct Lab {
    gateways: Vec<Gateway>,
    /// By their links.
    pub(super) switches: HashMap<String, Switch>,
    pub(super) hosts: HashMap<String, Namespace>,
    pub(super) topology: Topology,
}

impl Lab {
    pub(super) fn build(topology: &Topology, program: &Path) -> Result<Self> {
        let (gateways, switches, hosts) = Default::default();
        let mut lab = Self { gateways, switches, hosts, topology: topology.clone() };
        let workers = lab.workers();
        lab.hosts.extend(workers.map(&topology.hosts, |host| Ok((host.name.clone(), Namespace::new()?)))?);
        let mut links = Vec::from_iter(&topology.links);
        links.sort_by_key(|link| &link.name);
        let switches = workers.map(&links, |link| {
            let switch = lab.wire(link).with_context(|| format!("cannot build the link {}", link.name))?;
            Ok(switch.map(|switch| (link.name.clone(), switch)))
        })?;
        lab.switches.extend(switches.into_iter().flatten());
        workers.each(&topology.hosts, |host| lab.set_up(host))?;
        lab.gateways = workers.map(&topology.gateways, |plan| lab.configure(plan, program))?;
        for (gateway, toml) in &topology.configs {
            lab.find_gateway(gateway)?.configure(toml)?;
        }
        Ok(lab)
    }

    pub(super) fn start_gateways(&self) -> Result<()> {
        let gateways = Vec::from_iter(self.topology.gateways.iter().zip(&self.gateways));
        let mut waves = gateways.chunk_by(|(one, _), (other, _)| one.wave == other.wave);
        waves.try_for_each(|wave| Workers::few().each(wave, |(_, gateway)| gateway.start()))
    }

    /// # Panics
    /// If the topology named no such host.
    #[track_caller]
    pub fn host(&self, name: &str) -> &Namespace {
        self.find_host(name).expect("the caller knows its topology")
    }

    /// # Panics
    /// If the topology named no such gateway.
    #[track_caller]
    pub fn gateway(&self, name: &str) -> &Gateway {
        self.find_gateway(name).expect("the caller knows its topology")
    }

    /// Every gateway, the outermost first.
    pub fn gateways(&self) -> &[Gateway] {
        &self.gateways
    }

    fn find_host(&self, name: &str) -> Result<&Namespace> {
        let found = self.hosts.get(name).or_else(|| self.switches.get(name).map(Switch::namespace));
        found.with_context(|| format!("the lab has no host {name}"))
    }

    pub(super) fn find_gateway(&self, name: &str) -> Result<&Gateway> {
        let found = self.gateways.iter().find(|gateway| gateway.name() == name);
        found.with_context(|| format!("the lab has no gateway {name}"))
    }

    pub(super) fn workers(&self) -> Workers {
        if self.topology.is_switched { Workers::many() } else { Workers::ONE }
    }

    /// Makes the link's interfaces, and its switch if it needs one.
    fn wire(&self, link: &LinkPlan) -> Result<Option<Switch>> {
        let Topology { plugs, veths, is_switched, .. } = &self.topology;
        let ends = plugs.iter().filter(|plug| plug.link == link.name);
        let ends = ends.map(|plug| Ok((self.find_host(&plug.host)?, plug))).collect::<Result<Vec<_>>>()?;
        let offloads = |plug: &Plug| plug.offloads.unwrap_or(veths.offloads());
        let switch = match ends[..] {
            [(a, a_end), (b, b_end)] if !is_switched && link.impairment == Default::default() => {
                a.add_veth(&a_end.interface, b, &b_end.interface)?;
                None
            }
            _ => Some(Switch::new(&ends, offloads, link.impairment, self.workers())?),
        };
        self.workers().each(&ends, |&(host, plug)| {
            host.set_offloads(&plug.interface, offloads(plug))?;
            plug.mtu.map_or(Ok(()), |mtu| host.set_mtu(&plug.interface, mtu))
        })?;
        Ok(switch)
    }

    fn set_up(&self, plan: &HostPlan) -> Result<()> {
        let (name, host) = (&plan.name, self.find_host(&plan.name)?);
        for plug in self.topology.plugs.iter().filter(|plug| plug.host == *name) {
            host.wait_until_running(&plug.interface)?;
            plug.addresses.iter().try_for_each(|address| host.add_address(&plug.interface, address))?;
        }
        for bridge in &plan.bridges {
            host.add_bridge(&bridge.name, &Vec::from_iter(bridge.ports.iter().map(String::as_str)))?;
            bridge.addresses.iter().try_for_each(|address| host.add_address(&bridge.name, address))?;
        }
        for route in &plan.routes {
            host.add_planned_route(route).map_err(|error| match &route.place {
                Some(place) => place.failure(&format!("the kernel refuses a route of {name}"), &error),
                None => error,
            })?;
        }
        if plan.forwards {
            host.sysctl("net/ipv4/ip_forward", "1")?;
            host.sysctl("net/ipv6/conf/all/forwarding", "1")?;
        }
        plan.files.iter().try_for_each(|(path, text)| {
            host.run(|| Path::new(path).parent().map_or(Ok(()), fs::create_dir_all))
                .with_context(|| format!("cannot make the folder of {path} in {name}"))?;
            host.write(path, text)
        })
    }

    fn configure(&self, plan: &GatewayPlan, program: &Path) -> Result<Gateway> {
        let lans = Vec::from_iter(plan.lans.iter().map(String::as_str));
        let gateway = Gateway::new(&plan.host, self.find_host(&plan.host)?, program, &plan.wan, &lans)?;
        gateway.configure(&plan.config.to_string())?;
        Ok(gateway)
    }
}
