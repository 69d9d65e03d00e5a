//! Says when the host's network changes.

use std::future::pending;
use std::time::Duration;
use std::{io, mem};

use anyhow::Context;
use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::sys::protocols::{NETLINK_GENERIC, NETLINK_NETFILTER, NETLINK_ROUTE};
use tokio::time::{Instant, sleep_until};

use super::neighbours::Neighbours;
use super::netdev::Family;
use super::netlink::{self, Client, Notification, Subscription};
use super::route_changes::{Concern, Outdated, RouteChanges};

/// How long the rest of a burst gets to arrive. More notifications do not extend it.
const BURST: Duration = Duration::from_millis(10);

const GROUPS: [MulticastGroup; 9] = [
    MulticastGroup::Brvlan,
    MulticastGroup::Link,
    MulticastGroup::Neigh,
    MulticastGroup::Tc,
    MulticastGroup::Ipv4Ifaddr,
    MulticastGroup::Ipv4Rule,
    MulticastGroup::Ipv6Ifaddr,
    MulticastGroup::Ipv6Rule,
    MulticastGroup::Nexthop,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A link, address, default or local route, routing rule, qdisc, filter, VLAN, XDP feature or nftables rule changed:
    /// [`super::read`] again. Next hops may have changed even if it returns the same, since it leaves the rules out.
    Network,
    /// Other routes changed, as they do all the time under BGP.
    Routes,
    /// A neighbour changed its link address, failed or went away.
    Neighbours,
    /// A bridge has learnt or forgotten where a host is.
    ForwardingDatabase,
}

/// Make it before the first [`super::read`], so that no change falls between the two.
pub struct Watcher {
    client: Client,
    route: Subscription,
    routes: RouteChanges,
    netdev: Option<Subscription>,
    nftables: Option<Subscription>,
    neighbours: Neighbours,
    unreported: Unreported,
    /// When the current burst ends.
    due: Option<Instant>,
}

#[derive(Default)]
struct Unreported {
    network: bool,
    routes: bool,
    neighbours: bool,
    forwarding_database: bool,
    overrun: bool,
}

impl Watcher {
    /// Watches the calling thread's namespace. Needs a tokio runtime.
    pub fn new() -> anyhow::Result<Self> {
        Self::subscribe().context("cannot watch the network through netlink")
    }

    fn subscribe() -> io::Result<Self> {
        let route = Subscription::new(NETLINK_ROUTE, GROUPS.map(|group| group as u32))?;
        let family = Family::find(&Client::new(NETLINK_GENERIC)?)?;
        let netdev = family.map(|family| Subscription::new(NETLINK_GENERIC, [family.group])).transpose()?;
        // A kernel may have no netfilter at all.
        let nftables = Subscription::new(NETLINK_NETFILTER, [libc::NFNLGRP_NFTABLES as u32]).ok();
        let client = Client::new(NETLINK_ROUTE)?;
        let neighbours = Neighbours::read(&client)?;
        let routes = RouteChanges::subscribe()?;
        Ok(Self {
            client,
            route,
            routes,
            netdev,
            nftables,
            neighbours,
            unreported: Unreported::default(),
            due: None,
        })
    }

    /// Has [`Outdated::source_routes`] tell of the routes for which `concerns` holds.
    pub fn heed(&mut self, concerns: Option<Concern>) {
        self.routes.concerns = concerns;
    }

    /// What the changes since the last call have made doubtful, of that which [`super::read_again`] does not read.
    pub fn take_outdated(&mut self) -> Outdated {
        mem::take(&mut self.routes.outdated)
    }

    /// Waits for a change. A burst is reported once for each kind of change in it. Cancel-safe.
    pub async fn next(&mut self) -> anyhow::Result<Change> {
        loop {
            if self.due.is_some_and(|due| due <= Instant::now()) {
                // The routes' notifications are read only now, so that a flood of them costs one reading in each burst.
                if self.unreported.network || self.unreported.routes {
                    self.unreported.routes = self.routes.take().context("cannot receive from netlink")?;
                }
                if let Some(change) = self.unreported.take() {
                    return Ok(change);
                }
                self.due = None;
            }
            self.listen().await.context("cannot receive from netlink")?;
            if self.unreported.has_any() {
                self.due.get_or_insert_with(|| Instant::now() + BURST);
            }
        }
    }

    /// Takes in notifications, returning after some have come or the burst has ended.
    async fn listen(&mut self) -> io::Result<()> {
        let Self { route, routes, netdev, nftables, neighbours, unreported, due, .. } = self;
        let knows_of_routes = unreported.routes;
        tokio::select! {
            drained = route.drain(|notification| unreported.note(notification, neighbours)) => drained?,
            is_notable = routes.wait(knows_of_routes) => match is_notable? {
                true => unreported.network = true,
                false => unreported.routes = true,
            },
            changed = has_any(netdev, |_, _| true) => unreported.network |= changed?,
            changed = has_any(nftables, concerns_ruleset) => unreported.network |= changed?,
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
        }
        if unreported.overrun {
            tracing::warn!("netlink has lost notifications; reading the network afresh");
            *neighbours = Neighbours::read(&self.client)?;
            (unreported.network, unreported.neighbours, unreported.overrun) = (true, true, false);
        }
        Ok(())
    }
}

fn concerns_ruleset(kind: u16, payload: &[u8]) -> bool {
    super::nftables::concerns_devices(payload) || super::redirections::are_concerned(kind, payload)
}

/// Waits for notifications, and says whether any `matters`, by its kind and its payload. Cancel-safe.
async fn has_any(
    subscription: &mut Option<Subscription>,
    matters: fn(u16, &[u8]) -> bool,
) -> io::Result<bool> {
    let Some(subscription) = subscription else { return pending().await };
    let mut found = false;
    let note = |it: Notification| {
        found |= !matches!(it, Notification::Message(message) if !matters(message.message_type(), message.payload()))
    };
    subscription.drain(note).await.map(|()| found)
}

impl Unreported {
    fn note(&mut self, notification: Notification, neighbours: &mut Neighbours) {
        let Notification::Message(message) = notification else {
            self.overrun = true;
            return;
        };
        match message.message_type() {
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH
                if message.payload().first() == Some(&(libc::AF_BRIDGE as u8)) =>
            {
                self.forwarding_database = true;
            }
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                if let Some(NetlinkPayload::InnerMessage(message)) = netlink::decode(message) {
                    self.neighbours |= neighbours.apply(message);
                }
            }
            // The groups carry these too, and they change nothing that we read.
            libc::RTM_GETNEIGH
            | libc::RTM_NEWTCLASS..=libc::RTM_GETTCLASS
            | libc::RTM_NEWACTION..=libc::RTM_GETACTION => {}
            _ => self.network = true,
        }
    }

    fn has_any(&self) -> bool {
        self.network || self.routes || self.neighbours || self.forwarding_database
    }

    fn take(&mut self) -> Option<Change> {
        let routes = mem::take(&mut self.routes);
        if mem::take(&mut self.network) {
            return Some(Change::Network);
        } else if routes {
            return Some(Change::Routes);
        } else if mem::take(&mut self.forwarding_database) {
            return Some(Change::ForwardingDatabase);
        }
        mem::take(&mut self.neighbours).then_some(Change::Neighbours)
    }
}
