//! Describes a lab. A [file](super::file) makes a description, and so do the methods here.

use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;

use super::plan::{GatewayPlan, HostPlan, LinkPlan, Offloads, Plug, Route};
use super::{Lab, Namespace};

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

/// The plan of a lab. A host or a link exists once it is named.
#[derive(Clone, Default)]
pub struct Topology {
    pub(super) veths: Links,
    /// Whether even a link of two ends has a [switch](super::switch).
    pub(super) is_switched: bool,
    pub(super) hosts: Vec<HostPlan>,
    pub(super) links: Vec<LinkPlan>,
    pub(super) plugs: Vec<Plug>,
    pub(super) gateways: Vec<GatewayPlan>,
    pub(super) configs: Vec<(String, String)>,
}

impl Topology {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn links(mut self, links: Links) -> Self {
        self.veths = links;
        self
    }

    /// Gives `host` an interface on `link`, with addresses such as `192.168.1.11/24`.
    ///
    /// A link of two is a veth pair. Any other has a bridge, in a host named after the link.
    pub fn plug(mut self, link: &str, host: &str, interface: &str, addresses: &[&str]) -> Self {
        self.host(host);
        if self.links.iter().all(|known| known.name != link) {
            self.links.push(LinkPlan { name: link.into(), ..LinkPlan::default() });
        }
        let (link, host, interface) = (link.into(), host.into(), interface.into());
        self.plugs.push(Plug { link, host, interface, addresses: owned(addresses), ..Plug::default() });
        self
    }

    /// Takes back a [`plug`](Self::plug).
    pub fn unplug(mut self, host: &str, interface: &str) -> Self {
        self.plugs.retain(|plug| plug.host != host || plug.interface != interface);
        self.links.retain(|link| self.plugs.iter().any(|plug| plug.link == link.name));
        self
    }

    /// Gives `host` a route to a prefix such as `0.0.0.0/0`.
    pub fn route(mut self, host: &str, destination: &str, via: impl Into<IpAddr>) -> Self {
        let route = Route { destination: destination.into(), via: Some(via.into()), ..Route::default() };
        self.host(host).routes.push(route);
        self
    }

    /// Takes back every [`route`](Self::route) of `host`.
    pub fn unroute(mut self, host: &str) -> Self {
        self.host(host).routes.clear();
        self
    }

    /// Runs portgate on `host`. Gateways start in the order of these calls: name the outermost first.
    pub fn gateway(mut self, host: &str, wan: &str, lans: &[&str]) -> Self {
        let wave = self.gateways.last().map_or(0, |last| last.wave + 1);
        let (host, wan, lans, config) = (host.into(), wan.into(), owned(lans), toml::Table::new());
        self.gateways.push(GatewayPlan { host, wan, lans, config, wave });
        self
    }

    /// Makes `host` forward packets without portgate, even if it was a gateway until now.
    pub fn router(mut self, host: &str) -> Self {
        self.gateways.retain(|gateway| gateway.host != host);
        self.configs.retain(|(gateway, _)| gateway != host);
        self.host(host).forwards = true;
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
        lab.start_gateways()?;
        Ok(lab)
    }

    /// Builds the lab, and leaves its gateways configured but not started.
    pub fn build(&self, program: impl AsRef<Path>) -> Result<Lab> {
        Lab::build(self, program.as_ref())
    }

    fn host(&mut self, name: &str) -> &mut HostPlan {
        let at = self.hosts.iter().position(|host| host.name == name).unwrap_or(self.hosts.len());
        if at == self.hosts.len() {
            self.hosts.push(HostPlan { name: name.into(), ..HostPlan::default() });
        }
        &mut self.hosts[at]
    }
}

impl Links {
    /// Joins two hosts by a veth pair of this kind.
    pub fn join(self, a: &Namespace, a_name: &str, b: &Namespace, b_name: &str) -> Result<()> {
        a.add_veth(a_name, b, b_name)?;
        a.set_offloads(a_name, self.offloads())?;
        b.set_offloads(b_name, self.offloads())
    }

    pub(super) fn offloads(self) -> Offloads {
        if self == Self::Xdp { Offloads::WIRE } else { Offloads::VETH }
    }
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(ToString::to_string).collect()
}
