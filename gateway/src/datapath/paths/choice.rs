//! Decides where XDP can carry packets without losing any, or passing a shaper by.

use std::collections::HashMap;

use gateway_common::paths::UNTAGGED;

use super::branch::Branch;
use crate::config::DatapathMode;
use crate::host::tc::Parent;
use crate::host::{Link, Upper};

/// What has gone wrong with XDP on a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Setback {
    /// Its driver refused the program. Asking again may reset the device, so that waits until the MTU or LRO changes.
    Refused { mtu: u32, has_lro: bool, cause: String },
    /// Its senders leave their checksums unfinished, and so XDP only slowed them down.
    Unfinished,
    /// It has refused redirects. It is tried again when its link has been down.
    Refusing,
}

impl Setback {
    pub fn holds_for(&self, device: &Link) -> bool {
        match self {
            Self::Refused { mtu, has_lro, .. } => (*mtu, *has_lro) == (device.mtu, device.offloads.has_lro),
            Self::Unfinished => true,
            Self::Refusing => device.up,
        }
    }
}

pub struct Choice<'a> {
    pub mode: DatapathMode,
    pub links: &'a [Link],
    /// By device.
    pub setbacks: &'a HashMap<u32, Vec<Setback>>,
}

impl Choice<'_> {
    fn insists(&self) -> bool {
        self.mode == DatapathMode::Xdp
    }

    fn setbacks_of(&self, device: &Link) -> &[Setback] {
        self.setbacks.get(&device.index).map_or(&[], Vec::as_slice)
    }

    fn refusal(&self, device: &Link) -> Option<String> {
        self.setbacks_of(device).iter().find_map(|setback| match setback {
            Setback::Refused { cause, .. } => Some(format!("{} refuses native XDP: {cause}", device.name)),
            _ => None,
        })
    }

    /// Whether TC may send on the interface. Its redirect passes every filter, but not the egress hook of nftables.
    pub fn lets_tc_send(&self, interface: &Link) -> bool {
        self.insists() || !interface.diverts_egress
    }

    /// Why the interface's packets may take no fast path at all, given that they leave by one of `exits`.
    pub fn closure(&self, interface: &Link, exits: &[&Link]) -> Option<String> {
        let diverted =
            |link: &Link| format!("a fast path would bypass the `fwd` of nftables on {}", link.name);
        match self.mode {
            DatapathMode::Tc => Some("datapath.mode is \"tc\"".into()),
            DatapathMode::Xdp => None,
            _ if interface.diverts_ingress => Some(diverted(interface)),
            _ if !exits.is_empty() && !exits.iter().any(|exit| self.lets_tc_send(exit)) => {
                Some(diverted(exits[0]))
            }
            _ => interface.tc.is_filtered(Parent::INGRESS).then(|| {
                format!("a fast path would bypass the filters of the ingress qdisc of {}", interface.name)
            }),
        }
    }

    /// Why XDP should not take packets in on this branch, given that they leave by one of `exits`.
    pub fn objection(&self, branch: &Branch, exits: &[&Branch]) -> Option<String> {
        self.own_objection(branch).or_else(|| {
            // XDP that only passes packets up costs speed: a veth's peer loses its segmentation offload.
            let is_useless = !self.insists() && !exits.iter().any(|exit| self.may_become_target(exit));
            let why = || exits.iter().find_map(|exit| self.obstacle(exit));
            is_useless.then(|| why().unwrap_or("no interface to forward to".into()))
        })
    }

    fn own_objection(&self, branch: &Branch) -> Option<String> {
        let (device, name) = (branch.device, &branch.device.name);
        match self.mode {
            DatapathMode::Tc => return Some("datapath.mode is \"tc\"".into()),
            DatapathMode::TcFast => return Some("datapath.mode is \"tc-fast\"".into()),
            _ if device.mac.is_none() => return Some(format!("{name} has no Ethernet header")),
            _ if branch.hindrance.is_some() => return branch.hindrance.clone(),
            DatapathMode::Xdp => return self.refusal(device),
            DatapathMode::Auto => {}
        }
        let is_filtered = |link: &&Link| link.tc.has_ingress_qdisc || link.tc.is_filtered(Parent::INGRESS);
        if let Some(link) = branch.links().find(is_filtered) {
            return Some(format!("XDP would bypass the ingress qdisc of {}", link.name));
        }
        if let Some(link) = branch.links().find(|link| link.diverts_ingress) {
            return Some(format!("XDP would bypass the `fwd` of nftables on {}", link.name));
        }
        match device.xdp {
            None => Some("this kernel does not say which devices support XDP (Linux 6.3 does)".into()),
            Some(features) if !features.redirects => Some(format!("the driver of {name} has no native XDP")),
            _ if self.hides_tags(device) => Some(format!(
                "{name} strips VLAN tags before XDP sees them: run `ethtool -K {name} rxvlan off`"
            )),
            // A container's or a virtual machine's port would lose its offloads, for bridged traffic too.
            Some(features)
                if branch.bridging.is_some()
                    && (device.is_a("tun") || device.is_a("veth") && !features.takes_redirects) =>
            {
                Some(format!("{name} leads to a guest, whose large packets XDP would have cut up"))
            }
            _ if self.setbacks_of(device).contains(&Setback::Unfinished) => {
                Some(format!("the senders on {name} leave their checksums unfinished"))
            }
            _ => self.refusal(device),
        }
    }

    /// Whether the branch may trust a frame that shows no tag to have had none.
    pub fn trusts(&self, branch: &Branch) -> bool {
        branch.vlan != UNTAGGED || !self.hides_tags(branch.device)
    }

    fn hides_tags(&self, device: &Link) -> bool {
        device.offloads.strips_vlans && self.has_vlans(device)
    }

    /// Whether any link above this one expects tagged frames from it.
    fn has_vlans(&self, link: &Link) -> bool {
        let is_parent = |it: &Link| matches!(it.upper, Upper::Vlan { parent, .. } if parent == link.index);
        let controller =
            self.links.iter().find(|it| link.membership.is_some_and(|own| own.controller == it.index));
        self.links.iter().any(is_parent)
            || controller.is_some_and(|it| {
                matches!(it.upper, Upper::Bridge { filters_vlans: true, .. }) || self.has_vlans(it)
            })
    }

    /// Why XDP should not redirect packets into this branch's device, as that is now.
    pub fn obstacle(&self, branch: &Branch) -> Option<String> {
        let (device, name) = (branch.device, &branch.device.name);
        self.lasting_obstacle(branch).or_else(|| {
            let hint = if device.is_a("veth") { ": its peer has neither GRO nor XDP" } else { "" };
            (!device.xdp.map_or(self.insists(), |features| features.takes_redirects))
                .then(|| format!("{name} does not take XDP redirects{hint}"))
        })
    }

    /// The obstacles that no program of ours on the device would remove.
    fn lasting_obstacle(&self, branch: &Branch) -> Option<String> {
        let (device, name) = (branch.device, &branch.device.name);
        let shaper = |link: &Link| {
            let filters = link.tc.is_filtered(Parent::EGRESS).then_some("the egress filters");
            let filters = filters.or(link.diverts_egress.then_some("the `fwd` of nftables"));
            Some(format!("XDP would bypass {} on {}", link.tc.shaper.as_deref().or(filters)?, link.name))
        };
        if device.mac.is_none() {
            Some(format!("{name} has no Ethernet header"))
        } else if self.setbacks_of(device).contains(&Setback::Refusing) {
            Some(format!("{name} has refused XDP redirects"))
        } else {
            let refusal = self.refusal(device).filter(|_| needs_program(device));
            branch
                .hindrance
                .clone()
                .or(refusal)
                .or_else(|| branch.links().find_map(shaper).filter(|_| !self.insists()))
        }
    }

    /// Many hardware drivers take redirects only once they run an XDP program themselves.
    pub fn may_become_target(&self, branch: &Branch) -> bool {
        let device = branch.device;
        let has_native_xdp = device.xdp.map_or(self.insists(), |features| features.redirects);
        if needs_program(device) {
            has_native_xdp && self.lasting_obstacle(branch).is_none()
        } else {
            self.obstacle(branch).is_none()
        }
    }
}

/// Whether the device is a target only while it runs our program. A driver that has never had one may lose the frames,
/// or even crash. Only the virtual links of a kernel that reports their features are taken at their word.
pub fn needs_program(device: &Link) -> bool {
    device.is_hardware() || device.xdp.is_none()
}
