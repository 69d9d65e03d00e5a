//! Describes a lab, and builds it.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result};

use super::{Gateway, Namespace, Offload};

/// How a lab's veth pairs behave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Links {
    /// Like a wire between NICs: packets arrive whole, with finished checksums, and each end takes
    /// XDP redirects.
    #[default]
    Xdp,
    /// Default offloads, as containers have them. An XDP redirect into such a link would vanish.
    Plain,
}

/// The plan of a lab. A host or a network exists once it is named.
#[derive(Clone, Default)]
pub struct Topology {
    links: Links,
    plugs: Vec<Plug>,
    routes: Vec<(String, String, IpAddr, Option<u32>)>,
    routers: Vec<String>,
    gateways: Vec<GatewayPlan>,
    configs: Vec<(String, String)>,
}

/// One interface of a host, on one network.
#[derive(Clone)]
pub(super) struct Plug {
    pub network: String,
    pub host: String,
    pub interface: String,
    pub addresses: Vec<String>,
}

#[derive(Clone)]
struct GatewayPlan {
    host: String,
    wan: String,
    lans: Vec<String>,
}

impl Topology {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn links(mut self, links: Links) -> Self {
        self.links = links;
        self
    }

    /// Gives `host` an interface on `network`, with addresses such as `192.168.1.11/24`.
    ///
    /// A network of two is a veth pair. Any other has a bridge, in a host named after the network.
    pub fn plug(mut self, network: &str, host: &str, interface: &str, addresses: &[&str]) -> Self {
        let (network, host, interface) = (network.into(), host.into(), interface.into());
        self.plugs.push(Plug { network, host, interface, addresses: owned(addresses) });
        self
    }

    /// Takes back a [`plug`](Self::plug).
    pub fn unplug(mut self, host: &str, interface: &str) -> Self {
        self.plugs.retain(|plug| plug.host != host || plug.interface != interface);
        self
    }

    /// Gives `host` a route to a prefix such as `0.0.0.0/0`.
    pub fn route(mut self, host: &str, destination: &str, via: impl Into<IpAddr>) -> Self {
        self.routes.push((host.into(), destination.into(), via.into(), None));
        self
    }

    /// The same for a route that counts only when the other is gone.
    pub(super) fn standby_route(mut self, host: &str, destination: &str, via: impl Into<IpAddr>) -> Self {
        self.routes.push((host.into(), destination.into(), via.into(), Some(2000)));
        self
    }

    /// Takes back every [`route`](Self::route) of `host`.
    pub fn unroute(mut self, host: &str) -> Self {
        self.routes.retain(|(own, ..)| own != host);
        self
    }

    /// Runs portgate on `host`. Gateways start in the order of these calls: name the outermost first.
    pub fn gateway(mut self, host: &str, wan: &str, lans: &[&str]) -> Self {
        self.gateways.push(GatewayPlan { host: host.into(), wan: wan.into(), lans: owned(lans) });
        self
    }

    /// Makes `host` forward packets without portgate, even if it was a gateway until now.
    pub fn router(mut self, host: &str) -> Self {
        self.gateways.retain(|gateway| gateway.host != host);
        self.configs.retain(|(gateway, _)| gateway != host);
        self.routers.push(host.into());
        self
    }

    /// Merges TOML, such as `datapath.mode = "tc"`, into a gateway's configuration.
    pub fn config(mut self, gateway: &str, toml: &str) -> Self {
        self.configs.push((gateway.into(), toml.into()));
        self
    }

    /// Merges TOML into the configuration of every gateway named so far.
    pub fn config_all(mut self, toml: &str) -> Self {
        self.configs.extend(self.gateways.iter().map(|gateway| (gateway.host.clone(), toml.into())));
        self
    }

    /// Builds the lab and starts its gateways. `program` is the path of `portgate`.
    pub fn start(&self, program: impl AsRef<Path>) -> Result<Lab> {
        let lab = self.build(program)?;
        lab.gateways.iter().try_for_each(Gateway::start)?;
        Ok(lab)
    }

    /// Builds the lab, and leaves its gateways configured but not started.
    pub fn build(&self, program: impl AsRef<Path>) -> Result<Lab> {
        let mut lab = Lab { gateways: Vec::new(), hosts: Vec::new(), plugs: self.plugs.clone() };
        let mut networks: Vec<&str> = self.plugs.iter().map(|plug| plug.network.as_str()).collect();
        networks.sort_unstable();
        networks.dedup();
        for plug in &self.plugs {
            if lab.find_host(&plug.host).is_err() {
                lab.hosts.push((plug.host.clone(), Namespace::new()?));
            }
        }
        for network in networks {
            self.wire(&mut lab, network).with_context(|| format!("cannot build the network {network}"))?;
        }
        for (host, destination, via, metric) in &self.routes {
            lab.find_host(host)?.add_route_at(destination, *via, *metric)?;
        }
        for host in &self.routers {
            lab.find_host(host)?.sysctl("net/ipv4/ip_forward", "1")?;
            lab.find_host(host)?.sysctl("net/ipv6/conf/all/forwarding", "1")?;
        }
        for GatewayPlan { host, wan, lans } in &self.gateways {
            let lans: Vec<&str> = lans.iter().map(String::as_str).collect();
            lab.gateways.push(Gateway::new(host, lab.find_host(host)?, program.as_ref(), wan, &lans)?);
        }
        for (gateway, toml) in &self.configs {
            lab.find_gateway(gateway)?.configure(toml)?;
        }
        Ok(lab)
    }

    fn wire(&self, lab: &mut Lab, network: &str) -> Result<()> {
        let plugs: Vec<&Plug> = self.plugs.iter().filter(|plug| plug.network == network).collect();
        if let [a, b] = plugs[..] {
            self.links.join(lab.find_host(&a.host)?, &a.interface, lab.find_host(&b.host)?, &b.interface)?;
        } else {
            let switch = Namespace::new()?;
            let ports: Vec<String> = (0..plugs.len()).map(|number| format!("port{number}")).collect();
            for (plug, port) in plugs.iter().zip(&ports) {
                self.links.join(lab.find_host(&plug.host)?, &plug.interface, &switch, port)?;
            }
            switch.add_bridge("bridge", &ports.iter().map(String::as_str).collect::<Vec<_>>())?;
            lab.hosts.push((network.into(), switch));
        }
        for plug in plugs {
            for address in &plug.addresses {
                lab.find_host(&plug.host)?.add_address(&plug.interface, address)?;
            }
        }
        Ok(())
    }
}

impl Links {
    /// Joins two hosts by a veth pair of this kind.
    pub fn join(self, a: &Namespace, a_name: &str, b: &Namespace, b_name: &str) -> Result<()> {
        a.add_veth(a_name, b, b_name)?;
        if self == Self::Xdp {
            for (host, name) in [(a, a_name), (b, b_name)] {
                host.set_offload(name, Offload::Gro, true)?;
                host.set_offload(name, Offload::Tso, false)?;
                host.set_offload(name, Offload::TxChecksum, false)?;
            }
        }
        Ok(())
    }
}

/// A built lab. Dropping it removes it.
pub struct Lab {
    gateways: Vec<Gateway>,
    pub(super) hosts: Vec<(String, Namespace)>,
    pub(super) plugs: Vec<Plug>,
}

impl Lab {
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
        let found = self.hosts.iter().find(|(host, _)| host == name);
        found.map(|(_, namespace)| namespace).with_context(|| format!("the lab has no host {name}"))
    }

    pub(super) fn find_gateway(&self, name: &str) -> Result<&Gateway> {
        let found = self.gateways.iter().find(|gateway| gateway.name() == name);
        found.with_context(|| format!("the lab has no gateway {name}"))
    }
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(ToString::to_string).collect()
}
