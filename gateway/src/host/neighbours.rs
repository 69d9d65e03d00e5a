//! The neighbours' link addresses, kept to tell a real change from the kernel's routine probing.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};

use super::netlink::Client;

/// A link's index, and an address on that link.
type Neighbour = (u32, IpAddr);

/// Holds only what the kernel's table holds, so `gc_thresh3` bounds it.
#[derive(Default)]
pub struct Neighbours(HashMap<Neighbour, Vec<u8>>);

impl Neighbours {
    pub fn read(route: &Client) -> io::Result<Self> {
        let mut neighbours = Self::default();
        for message in route.dump(RouteNetlinkMessage::GetNeighbour(NeighbourMessage::default()))? {
            neighbours.apply(message);
        }
        Ok(neighbours)
    }

    /// Takes in a notification, and says whether it made a known link address wrong.
    pub fn apply(&mut self, message: RouteNetlinkMessage) -> bool {
        let (message, address) = match &message {
            RouteNetlinkMessage::NewNeighbour(message) => (message, link_address(message)),
            RouteNetlinkMessage::DelNeighbour(message) => (message, None),
            _ => return false,
        };
        let Some(neighbour) = identify(message) else { return false };
        match address {
            Some(address) => self.0.insert(neighbour, address.to_vec()).is_some_and(|known| known != address),
            None => self.0.remove(&neighbour).is_some(),
        }
    }
}

fn identify(message: &NeighbourMessage) -> Option<Neighbour> {
    let address = message.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => Some(IpAddr::V4(*address)),
        NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => Some(IpAddr::V6(*address)),
        _ => None,
    })?;
    Some((message.header.ifindex, address))
}

/// The kernel leaves it out while a neighbour is unresolved, and once it has failed.
fn link_address(message: &NeighbourMessage) -> Option<&[u8]> {
    message.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::LinkLayerAddress(address) => Some(address.as_slice()),
        _ => None,
    })
}
