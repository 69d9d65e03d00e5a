//! The neighbours' link addresses: kept to tell a real change from the kernel's routine probing, and asked for to tell
//! which addresses are one host's.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};

use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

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

/// The kernel's neighbours on one link, as they are at each question.
pub struct NeighbourTable {
    route: Client,
    link: u32,
}

impl NeighbourTable {
    pub fn open(link: u32) -> io::Result<Self> {
        Ok(Self { route: Client::new(NETLINK_ROUTE)?, link })
    }

    /// The link address that has lately answered for `address`, or that the administrator has given it. A stale entry
    /// does not count, since its address may have passed to another host.
    pub fn confirmed(&self, address: Ipv6Addr) -> io::Result<Option<Vec<u8>>> {
        let is_confirmed = |it: &NeighbourMessage| {
            matches!(it.header.state, NeighbourState::Reachable | NeighbourState::Permanent)
        };
        let entry = self.entry(address.into())?.filter(is_confirmed);
        Ok(entry.as_ref().and_then(link_address).filter(|it| !it.is_empty()).map(<[u8]>::to_vec))
    }

    /// Has the kernel ask for `address`, by ARP or a Neighbor Solicitation, unless that is confirmed or being asked for.
    pub fn solicit(&self, address: impl Into<IpAddr>) -> io::Result<()> {
        let address = address.into();
        let mut request = self.message(address);
        match self.entry(address)?.map(|entry| entry.header.state) {
            None | Some(NeighbourState::None | NeighbourState::Failed) => {
                request.header.flags = NeighbourFlags::Use
            }
            // Mere use of a stale entry would put the probe off by five seconds (RFC 4861 §7.3.3).
            Some(NeighbourState::Stale | NeighbourState::Delay) => {
                request.header.state = NeighbourState::Probe
            }
            Some(_) => return Ok(()),
        }
        self.route.create(RouteNetlinkMessage::NewNeighbour(request))
    }

    /// Whether the neighbour has answered the kernel's ARP or Neighbor Solicitations, which a packet to it sets off.
    /// `None` while the kernel has not asked, or is about to ask again. Nothing is sent.
    pub fn has_answered(&self, address: IpAddr) -> io::Result<Option<bool>> {
        Ok(self.entry(address)?.and_then(|entry| match entry.header.state {
            NeighbourState::Reachable | NeighbourState::Permanent | NeighbourState::Noarp => Some(true),
            NeighbourState::Incomplete | NeighbourState::Failed => Some(false),
            _ => None,
        }))
    }

    fn entry(&self, address: IpAddr) -> io::Result<Option<NeighbourMessage>> {
        match self.route.get(RouteNetlinkMessage::GetNeighbour(self.message(address))) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            reply => Ok(pick!(reply?, RouteNetlinkMessage::NewNeighbour).next()),
        }
    }

    fn message(&self, address: IpAddr) -> NeighbourMessage {
        let (family, address) = match address {
            IpAddr::V4(it) => (AddressFamily::Inet, NeighbourAddress::Inet(it)),
            IpAddr::V6(it) => (AddressFamily::Inet6, NeighbourAddress::Inet6(it)),
        };
        let mut message = NeighbourMessage::default();
        (message.header.family, message.header.ifindex) = (family, self.link);
        message.attributes.push(NeighbourAttribute::Destination(address));
        message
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
