//! Finds the devices under an interface, and what a frame passes on its way between the two.

use gateway_common::paths::UNTAGGED;

use crate::host::bridge::BridgeVlans;
use crate::host::{Link, Upper};

/// The kernel stacks no links deeper than this (`MAX_NEST_DEV`).
const DEEPEST: usize = 8;

/// The way from an interface down to one of its devices.
#[derive(Clone, Debug)]
pub struct Branch<'a> {
    pub device: &'a Link,
    /// From the interface down; empty if the interface is the device.
    pub above: Vec<&'a Link>,
    /// The tag of the interface's frames on the device.
    pub vlan: u16,
    pub bridging: Option<Bridging>,
    pub bond: Option<&'a Link>,
    /// Why XDP cannot do the work of the links above the device.
    pub hindrance: Option<String>,
    /// Why the kernel passes no frame along this branch for now.
    pub pause: Option<String>,
    /// The device is a backup in its bond, which may begin to send on it at any moment but takes nothing from it.
    pub is_backup: bool,
}

/// Where a branch passes a bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bridging {
    pub port: u32,
    /// The VLAN under which the bridge learns the interface's hosts.
    pub vlan: u16,
}

/// The interface's branches, one for each device. A bridge or a bond without ports has none.
pub fn branches<'a>(interface: &'a Link, links: &'a [Link]) -> Vec<Branch<'a>> {
    let top = Branch {
        device: interface,
        above: Vec::new(),
        vlan: UNTAGGED,
        bridging: None,
        bond: None,
        hindrance: None,
        pause: None,
        is_backup: false,
    };
    top.descend(links)
}

impl<'a> Branch<'a> {
    /// From the interface down to the device.
    pub fn links(&self) -> impl Iterator<Item = &'a Link> {
        self.above.iter().copied().chain([self.device])
    }

    /// Whether the branch passes a bridge or a bond, whose state changes without a reconfiguration.
    pub fn is_followed(&self) -> bool {
        self.bridging.is_some() || self.bond.is_some()
    }

    fn descend(self, links: &'a [Link]) -> Vec<Self> {
        let upper = self.device;
        let members =
            links.iter().filter(|link| link.membership.is_some_and(|it| it.controller == upper.index));
        let lower = match upper.upper {
            _ if self.above.len() == DEEPEST => return vec![self],
            Upper::None => return vec![self],
            Upper::Vlan { parent, id, is_plain } => {
                let parent = links.iter().find(|link| link.index == parent);
                Vec::from_iter(parent.map(|parent| self.through_vlan(parent, id, is_plain)))
            }
            Upper::Bridge { filters_vlans, is_plain } => {
                members.filter_map(|port| self.through_bridge(port, filters_vlans, is_plain)).collect()
            }
            Upper::Bond { sends_xdp } => members.map(|member| self.through_bond(member, sends_xdp)).collect(),
        };
        lower.into_iter().flat_map(|branch| branch.descend(links)).collect()
    }

    fn down_to(&self, device: &'a Link) -> Self {
        let mut lower = Self { device, above: self.links().collect(), ..self.clone() };
        lower.pause_if(!self.device.up, || format!("{} is down", self.device.name));
        lower.pause_if(!device.up, || format!("{} is down", device.name));
        lower
    }

    fn hinder_if(&mut self, applies: bool, reason: impl FnOnce() -> String) {
        self.hindrance = self.hindrance.take().or_else(|| applies.then(reason));
    }

    fn pause_if(&mut self, applies: bool, reason: impl FnOnce() -> String) {
        self.pause = self.pause.take().or_else(|| applies.then(reason));
    }

    fn through_vlan(&self, parent: &'a Link, id: u16, is_plain: bool) -> Self {
        let (mut lower, name) = (Self { vlan: id, ..self.down_to(parent) }, &self.device.name);
        lower.hinder_if(self.vlan != UNTAGGED, || format!("frames have two tags under {name}"));
        lower.hinder_if(!is_plain || id == UNTAGGED, || {
            format!("the tags of {name} are 802.1ad, or carry priorities")
        });
        lower
    }

    /// `None` if the port is not in the interface's VLAN.
    fn through_bridge(&self, port: &'a Link, filters_vlans: bool, is_plain: bool) -> Option<Self> {
        let (bridge, mut lower) = (self.device, self.down_to(port));
        let (mut vlan, mut is_forwarding) = (UNTAGGED, port.membership.is_some_and(|it| it.is_active));
        if filters_vlans {
            let is_wanted = |it: &&BridgeVlans| {
                if self.vlan == UNTAGGED { it.is_pvid } else { it.ids.contains(&self.vlan) }
            };
            let own = bridge.bridge_vlans.iter().find(is_wanted)?;
            vlan = if self.vlan == UNTAGGED { *own.ids.start() } else { self.vlan };
            let ports = port.bridge_vlans.iter().find(|it| it.ids.contains(&vlan))?;
            lower.vlan = if ports.is_untagged { UNTAGGED } else { vlan };
            is_forwarding &= own.is_forwarding && ports.is_forwarding;
            let is_uneven =
                own.is_untagged != (self.vlan == UNTAGGED) || (ports.is_untagged && !ports.is_pvid);
            lower.hinder_if(is_uneven, || format!("{} tags VLAN {vlan} in one direction only", bridge.name));
        }
        lower.hinder_if(!is_plain, || format!("the tags of {} are 802.1ad", bridge.name));
        lower.hinder_if(self.bridging.is_some(), || format!("{} is under another bridge", bridge.name));
        lower.pause_if(!is_forwarding, || format!("{} does not forward on {}", bridge.name, port.name));
        Some(Self { bridging: Some(Bridging { port: port.index, vlan }), ..lower })
    }

    fn through_bond(&self, member: &'a Link, sends_xdp: bool) -> Self {
        let (bond, mut lower) = (self.device, self.down_to(member));
        lower.hinder_if(!sends_xdp, || format!("the mode of {} has no XDP", bond.name));
        lower.hinder_if(self.bond.is_some(), || format!("{} is under another bond", bond.name));
        Self { bond: Some(bond), is_backup: !member.membership.is_some_and(|it| it.is_active), ..lower }
    }
}
