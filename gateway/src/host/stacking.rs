//! How links lie on one another: VLANs, bridges and bonds.

use rtnetlink::packet_route::link::{
    BondMode, BondPortState, BondXmitHashPolicy, BridgePortState, InfoBond, InfoBondPort, InfoBridge,
    InfoBridgePort, InfoData, InfoPortData, InfoVlan, LinkAttribute, LinkInfo, VlanProtocol,
};

/// What a link is to those under it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Upper {
    /// It has none under it, or none that portgate looks into.
    #[default]
    None,
    /// `is_plain` says that its tags are 802.1Q and carry no priority.
    Vlan { parent: u32, id: u16, is_plain: bool },
    /// `is_plain` says that the VLANs which it filters, if any, are 802.1Q.
    Bridge { filters_vlans: bool, is_plain: bool },
    /// `sends_xdp` says that its mode can choose a member for a frame that is redirected into it.
    Bond { sends_xdp: bool },
}

/// A link's place as a port of a bridge or a member of a bond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    pub controller: u32,
    /// A port is in the forwarding state, or a member is not a backup.
    pub is_active: bool,
}

pub(super) fn upper(attributes: &[LinkAttribute]) -> Upper {
    let is_here = pick!(attributes, LinkAttribute::LinkNetNsId).next().is_none();
    let parent = pick!(attributes, LinkAttribute::Link).next().filter(|_| is_here);
    match pick!(pick!(attributes, LinkAttribute::LinkInfo).flatten(), LinkInfo::Data).next() {
        Some(InfoData::Vlan(info)) => {
            let is_plain = !info.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Ad))
                && pick!(info, InfoVlan::EgressQos).all(Vec::is_empty);
            let vlan = parent.zip(pick!(info, InfoVlan::Id).next());
            vlan.map_or(Upper::None, |(&parent, &id)| Upper::Vlan { parent, id, is_plain })
        }
        Some(InfoData::Bridge(info)) => {
            let filters_vlans = info.contains(&InfoBridge::VlanFiltering(true));
            let is_plain =
                !(filters_vlans && info.contains(&InfoBridge::VlanProtocol(VlanProtocol::Ieee8021Ad)));
            Upper::Bridge { filters_vlans, is_plain }
        }
        Some(InfoData::Bond(info)) => {
            let hashes = !info.contains(&InfoBond::XmitHashPolicy(BondXmitHashPolicy::VlanSrcMac));
            let sends_xdp = pick!(info, InfoBond::Mode).any(|mode| match mode {
                BondMode::BalanceRr | BondMode::ActiveBackup => true,
                BondMode::BalanceXor | BondMode::Ieee8023Ad => hashes,
                _ => false,
            });
            Upper::Bond { sends_xdp }
        }
        _ => Upper::None,
    }
}

pub(super) fn membership(attributes: &[LinkAttribute]) -> Option<Membership> {
    let is_active = match pick!(pick!(attributes, LinkAttribute::LinkInfo).flatten(), LinkInfo::PortData)
        .next()?
    {
        InfoPortData::BridgePort(info) => info.contains(&InfoBridgePort::State(BridgePortState::Forwarding)),
        InfoPortData::BondPort(info) => info.contains(&InfoBondPort::BondPortState(BondPortState::Active)),
        _ => return None,
    };
    Some(Membership { controller: *pick!(attributes, LinkAttribute::Controller).next()?, is_active })
}
