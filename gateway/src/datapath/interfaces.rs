//! Keeps the programs on the configured interfaces, as those come, change and go.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::links::{Attachment, TcApi};
use super::programs::{Hook, Programs};
use super::report::{Interface, Path};
use super::xdp;
use crate::config::{Config, DatapathMode, Wan};
use crate::host::detour::{self, Ends, Plan};
use crate::host::{Link, Network};
use crate::uplink::Uplink;

pub struct Interfaces {
    wan: Wan,
    lans: Vec<String>,
    detour: Option<Plan>,
    mode: DatapathMode,
    pub api: TcApi,
    links: PathBuf,
    /// Why a driver refused XDP, by interface index and MTU. Asking again may reset the device.
    refused: HashMap<(u32, u32), String>,
    /// Why each interface that is present has no XDP; `None` where it has.
    objections: HashMap<String, Option<String>>,
}

impl Interfaces {
    pub fn new(config: &Config, api: TcApi, links: PathBuf) -> Self {
        Self {
            wan: config.wan.clone(),
            lans: config.lan.interfaces.clone(),
            // XDP speeds up only the flows that have sessions.
            mode: if !config.wan.changes_packets() && !config.firewall6.enabled {
                DatapathMode::Tc
            } else {
                config.datapath.mode
            },
            detour: super::features::detour(config),
            api,
            links,
            refused: HashMap::new(),
            objections: HashMap::new(),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.wan.interface).chain(&self.lans)
    }

    pub fn uplink(&self, network: &Network) -> Uplink {
        Uplink::resolve(&self.wan, network)
    }

    pub fn lans<'a>(&self, network: &'a Network) -> Vec<&'a Link> {
        self.lans.iter().filter_map(|name| network.link(name)).collect()
    }

    /// The indexes of the interfaces that XDP may redirect into.
    pub fn targets(&self, network: &Network) -> Vec<u32> {
        let links = self.names().filter_map(|name| network.link(name));
        links
            .filter(|link| link.up && xdp::obstacle(self.mode, link).is_none())
            .map(|link| link.index)
            .collect()
    }

    /// Makes the detour, if one is needed. Nothing is routed into it before it has its programs.
    pub fn make_detour(&self, network: &Network) -> Result<Option<Ends>> {
        self.detour.as_ref().map(|_| detour::create(network)).transpose()
    }

    /// Attaches what `network` calls for, and then removes what it no longer does.
    pub fn attach(&mut self, programs: &mut Programs, network: &Network, detour: Option<Ends>) -> Result<()> {
        let uplink = self.uplink(network);
        let wan = Vec::from_iter(uplink.link());
        let lans = self.lans(network);
        let mut kept = Vec::new();
        self.objections.clear();
        self.refused.retain(|&(index, _), _| network.links.iter().any(|link| link.index == index));
        // An interface has room for one XDP program, and may have changed sides.
        let pinned = Attachment::all(&self.links)?;
        let sides =
            wan.iter().map(|link| (Hook::LanXdp, link)).chain(lans.iter().map(|link| (Hook::WanXdp, link)));
        let misplaced = sides.map(|(hook, link)| Attachment::new(hook, link.index, self.api));
        misplaced.filter(|it| pinned.contains(it)).try_for_each(|it| it.remove(&self.links))?;
        for link in &wan {
            kept.push(self.ensure(programs, Hook::WanIngress, link)?);
            kept.push(self.ensure(programs, Hook::WanEgress, link)?);
            kept.extend(self.try_xdp(programs, Hook::WanXdp, link, &lans));
        }
        for link in &lans {
            kept.push(self.ensure(programs, Hook::LanEgress, link)?);
            kept.push(self.ensure(programs, Hook::LanIngress, link)?);
            kept.extend(self.try_xdp(programs, Hook::LanXdp, link, &wan));
        }
        if let (Some(plan), Some(ends)) = (&self.detour, detour) {
            let link = |index, name: &str| Link { index, name: name.into(), ..Link::default() };
            kept.push(self.ensure(programs, Hook::Detour, &link(ends.far, detour::FAR))?);
            kept.push(self.ensure(programs, Hook::LanEgress, &link(ends.routed, detour::ROUTED))?);
            kept.push(self.ensure(programs, Hook::LanIngress, &link(ends.routed, detour::ROUTED))?);
            detour::route(plan, ends, network)?;
        }
        let pinned = Attachment::all(&self.links)?;
        pinned.into_iter().filter(|it| !kept.contains(it)).try_for_each(|stale| stale.remove(&self.links))
    }

    fn ensure(&self, programs: &mut Programs, hook: Hook, link: &Link) -> Result<Attachment> {
        // That qdisc would take an egress filter too, and run it on ingress.
        ensure!(
            self.api == TcApi::Tcx || !link.ingress_qdisc,
            "{} has an ingress qdisc, and before Linux 6.6 portgate needs clsact in its place: \
             move its filters to a clsact qdisc",
            link.name
        );
        let attachment = Attachment::new(hook, link.index, self.api);
        attachment
            .ensure(programs, &self.links)
            .with_context(|| format!("cannot attach to {}", link.name))?;
        Ok(attachment)
    }

    fn try_xdp(
        &mut self,
        programs: &mut Programs,
        hook: Hook,
        link: &Link,
        exits: &[&Link],
    ) -> Option<Attachment> {
        let device = (link.index, link.mtu);
        let outcome =
            match xdp::objection(self.mode, link, exits).or_else(|| self.refused.get(&device).cloned()) {
                Some(objection) => Err(objection),
                None => self.ensure(programs, hook, link).map_err(|error| {
                    let reason = format!("{} refuses native XDP: {}", link.name, error.root_cause());
                    self.refused.insert(device, reason.clone());
                    reason
                }),
            };
        self.objections.insert(link.name.clone(), outcome.as_ref().err().cloned());
        outcome.ok()
    }

    pub fn uses_xdp(&self) -> bool {
        self.objections.values().any(Option::is_none)
    }

    pub fn report(&self) -> Vec<Interface> {
        let describe = |name: &String| {
            let reason =
                self.objections.get(name).cloned().unwrap_or_else(|| Some(format!("{name} is absent")));
            Interface {
                name: name.clone(),
                hook: if reason.is_none() { Path::Xdp } else { Path::Tc },
                reason,
            }
        };
        self.names().map(describe).collect()
    }
}
