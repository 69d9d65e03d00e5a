//! Asks the kernel for single routes, at a cost that does not depend on the size of its tables.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, io};

use ipnet::IpNet;
use rtnetlink::packet_route::route::{RouteAttribute, RouteFlags, RouteMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::netlink::Client;
use super::route::Entry;

/// The routing tables of the namespace that it was opened in. The default one has no route.
#[derive(Clone, Default)]
pub struct Fib(Option<Arc<Mutex<Client>>>);

impl Fib {
    pub(super) fn open() -> io::Result<Self> {
        Ok(Self(Some(Arc::new(Mutex::new(Client::new(NETLINK_ROUTE)?)))))
    }

    /// The entry that the host's own packets to `destination` match, among those that leave by `link` if there is one.
    pub(super) fn matching(&self, destination: IpAddr, link: Option<u32>) -> Option<Entry> {
        self.ask(destination, RouteFlags::FibMatch, link.map(RouteAttribute::Oif))
    }

    /// The same for packets that are sent from `source`.
    pub(super) fn matching_from(&self, destination: IpAddr, source: IpAddr) -> Option<Entry> {
        self.ask(destination, RouteFlags::FibMatch, Some(RouteAttribute::Source(source.into())))
    }

    /// The one link that such a packet would take. Nothing is sent.
    pub(super) fn link_to(&self, destination: IpAddr) -> Option<u32> {
        Some(self.ask(destination, RouteFlags::empty(), None)?.routes.first()?.link)
    }

    /// The kernel answers with an error where there is no route, or where the route discards packets.
    fn ask(&self, destination: IpAddr, flags: RouteFlags, detail: Option<RouteAttribute>) -> Option<Entry> {
        let request = request(destination, flags, detail);
        let client = self.0.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner);
        Entry::of(client.get(request).ok()??)
    }
}

/// Asks for the route of one packet to `destination`. `details` say more about that packet.
pub(super) fn request(
    destination: IpAddr,
    flags: RouteFlags,
    details: impl IntoIterator<Item = RouteAttribute>,
) -> RouteNetlinkMessage {
    let (mut request, bits) = (RouteMessage::default(), IpNet::from(destination).prefix_len());
    request.attributes.push(RouteAttribute::Destination(destination.into()));
    request.attributes.extend(details);
    let has_source = request.attributes.iter().any(|detail| matches!(detail, RouteAttribute::Source(_)));
    request.header.address_family =
        if destination.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    request.header.table = 0;
    request.header.destination_prefix_length = bits;
    request.header.source_prefix_length = if has_source { bits } else { 0 };
    request.header.flags = flags;
    RouteNetlinkMessage::GetRoute(request)
}

/// A `Fib` is a way to ask, and holds nothing that could tell two readings of a network apart.
impl PartialEq for Fib {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Fib {}

impl fmt::Debug for Fib {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Fib")
    }
}
