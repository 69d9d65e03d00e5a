//! Finds the order in which a file's gateways start: each after those that its WAN leads to.

use std::collections::{HashMap, HashSet};

use super::Topology;
use super::plan::{GatewayPlan, Plug};

/// Gives each gateway its wave, and puts the outermost first.
pub fn assign(topology: &mut Topology) {
    let wiring = Wiring::of(topology);
    let outer = Vec::from_iter(topology.gateways.iter().map(|gateway| wiring.outer_gateways(gateway)));
    let mut waves = vec![None; outer.len()];
    for wave in 0..outer.len() {
        let waiting = Vec::from_iter((0..outer.len()).filter(|&at| waves[at].is_none()));
        let is_free = |at: &&usize| outer[**at].iter().all(|&other| waves[other].is_some());
        let free = Vec::from_iter(waiting.iter().filter(is_free).copied());
        // Gateways in a ring have no outermost one.
        if free.is_empty() { waiting } else { free }.into_iter().for_each(|at| waves[at] = Some(wave));
    }
    for (gateway, wave) in topology.gateways.iter_mut().zip(waves) {
        gateway.wave = wave.unwrap_or_default();
    }
    topology.gateways.sort_by_key(|gateway| gateway.wave);
}

struct Wiring<'a> {
    topology: &'a Topology,
    by_link: HashMap<&'a str, Vec<&'a Plug>>,
    by_host: HashMap<&'a str, Vec<&'a Plug>>,
    /// Each gateway's position, by its host.
    gateways: HashMap<&'a str, usize>,
    /// The bridge of each host's interface that is a port.
    bridges: HashMap<(&'a str, &'a str), &'a str>,
}

impl<'a> Wiring<'a> {
    fn of(topology: &'a Topology) -> Self {
        let (by_link, by_host, bridges) = Default::default();
        let gateways = topology.gateways.iter().enumerate().map(|(at, it)| (it.host.as_str(), at)).collect();
        let mut wiring = Self { topology, by_link, by_host, gateways, bridges };
        for plug in &topology.plugs {
            wiring.by_link.entry(&plug.link).or_default().push(plug);
            wiring.by_host.entry(&plug.host).or_default().push(plug);
        }
        for host in &topology.hosts {
            for bridge in &host.bridges {
                wiring
                    .bridges
                    .extend(bridge.ports.iter().map(|port| ((&*host.name, &**port), &*bridge.name)));
            }
        }
        wiring
    }

    /// The interface that has the plug's addresses.
    fn interface_of(&self, plug: &'a Plug) -> &'a str {
        self.bridges.get(&(&*plug.host, &*plug.interface)).copied().unwrap_or(&plug.interface)
    }

    /// Those whose LAN this gateway's WAN reaches, directly or through hosts that run no portgate.
    fn outer_gateways(&self, gateway: &GatewayPlan) -> Vec<usize> {
        let plugs_of = |host: &str| self.by_host.get(host).into_iter().flatten().copied();
        let wans = plugs_of(&gateway.host).filter(|plug| self.interface_of(plug) == gateway.wan);
        let mut links = Vec::from_iter(wans.map(|plug| plug.link.as_str()));
        let (mut seen_links, mut seen_hosts, mut outer) = (HashSet::new(), HashSet::new(), Vec::new());
        while let Some(link) = links.pop() {
            let ends = seen_links.insert(link).then(|| &self.by_link[link]);
            for plug in ends.into_iter().flatten().filter(|plug| plug.host != gateway.host) {
                if let Some(&at) = self.gateways.get(&*plug.host) {
                    let is_lan =
                        self.topology.gateways[at].lans.iter().any(|lan| lan == self.interface_of(plug));
                    outer.extend(is_lan.then_some(at));
                } else if seen_hosts.insert(&plug.host) {
                    links.extend(plugs_of(&plug.host).map(|plug| plug.link.as_str()));
                }
            }
        }
        outer
    }
}
