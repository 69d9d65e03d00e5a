//! A bridge's VLANs, and its forwarding database.

use std::collections::HashMap;
use std::io;
use std::ops::RangeInclusive;

use rtnetlink::packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::netlink::Client;
use super::raw::{self, Message};

// From <linux/rtnetlink.h> and <linux/if_bridge.h>.
const RTM_GETVLAN: u16 = 114;
const BRIDGE_VLANDB_ENTRY: u16 = 1;
const BRIDGE_VLANDB_ENTRY_INFO: u16 = 1;
const BRIDGE_VLANDB_ENTRY_RANGE: u16 = 2;
const BRIDGE_VLANDB_ENTRY_STATE: u16 = 3;
const BRIDGE_VLAN_INFO_PVID: u16 = 1 << 1;
const BRIDGE_VLAN_INFO_UNTAGGED: u16 = 1 << 2;
const BR_STATE_FORWARDING: u8 = 3;
/// `NTF_EXT_LOCKED`: the host has been seen on a locked port, and is not let in.
const LOCKED: u32 = 1 << 1;

/// Some VLANs of a bridge's port, or of the bridge itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BridgeVlans {
    pub ids: RangeInclusive<u16>,
    /// Frames that come in without a tag belong to it.
    pub is_pvid: bool,
    /// Its frames leave without a tag.
    pub is_untagged: bool,
    pub is_forwarding: bool,
}

/// Where a bridge has seen a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FdbEntry {
    pub port: u32,
    /// Zero on a bridge that does not filter VLANs.
    pub vlan: u16,
    pub mac: [u8; 6],
}

/// By link index.
pub(super) fn vlans(route: &Client) -> io::Result<HashMap<u32, Vec<BridgeVlans>>> {
    let mut links = HashMap::<u32, Vec<BridgeVlans>>::new();
    for message in route.dump(Message::new(RTM_GETVLAN, &[libc::AF_BRIDGE as u8, 0, 0, 0, 0, 0, 0, 0]))? {
        if let Some((index, vlans)) = parse_vlans(&message.payload) {
            links.entry(index).or_default().extend(vlans);
        }
    }
    Ok(links)
}

pub(super) fn parse_vlans(payload: &[u8]) -> Option<(u32, Vec<BridgeVlans>)> {
    let (&[_, _, _, _, index @ ..], attributes) = payload.split_first_chunk::<8>()?;
    let entries = raw::values(attributes).filter(|&(kind, _)| kind == BRIDGE_VLANDB_ENTRY);
    let vlans = entries.filter_map(|(_, entry)| {
        let [flags, first]: [u16; 2] =
            zerocopy::transmute!(raw::number::<4>(entry, BRIDGE_VLANDB_ENTRY_INFO)?);
        Some(BridgeVlans {
            ids: first..=raw::number(entry, BRIDGE_VLANDB_ENTRY_RANGE).map_or(first, u16::from_ne_bytes),
            is_pvid: flags & BRIDGE_VLAN_INFO_PVID != 0,
            is_untagged: flags & BRIDGE_VLAN_INFO_UNTAGGED != 0,
            is_forwarding: raw::number(entry, BRIDGE_VLANDB_ENTRY_STATE) == Some([BR_STATE_FORWARDING]),
        })
    });
    Some((u32::from_ne_bytes(index), vlans.collect()))
}

/// The hosts behind the ports of every bridge in the calling thread's namespace.
pub fn forwarding_database() -> io::Result<Vec<FdbEntry>> {
    let mut request = NeighbourMessage::default();
    request.header.family = AddressFamily::Bridge;
    let messages = Client::new(NETLINK_ROUTE)?.dump(RouteNetlinkMessage::GetNeighbour(request))?;
    Ok(pick!(messages, RouteNetlinkMessage::NewNeighbour).filter_map(parse_entry).collect())
}

fn parse_entry(NeighbourMessage { header, attributes, .. }: NeighbourMessage) -> Option<FdbEntry> {
    // An entry without a bridge is a device's own, and a permanent one is an address of this host.
    pick!(&attributes, NeighbourAttribute::Controller).next()?;
    let is_locked = pick!(&attributes, NeighbourAttribute::ExtFlags).any(|flags| flags.bits() & LOCKED != 0);
    (header.state != NeighbourState::Permanent && !is_locked).then_some(())?;
    Some(FdbEntry {
        port: header.ifindex,
        vlan: pick!(&attributes, NeighbourAttribute::Vlan).next().copied().unwrap_or(0),
        mac: pick!(&attributes, NeighbourAttribute::LinkLayerAddress).next()?.as_slice().try_into().ok()?,
    })
}
