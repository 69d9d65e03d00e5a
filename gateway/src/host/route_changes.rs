//! Hears of changed routes, at a cost that does not depend on how many change.
//!
//! BGP can change a million routes in seconds, which overruns any socket. So the kernel picks the few routes that a
//! reading holds for a socket of their own. Of the others it is enough to know that some have changed.

use std::io;

use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::route::RouteType;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use socket2::SockFilter;

use super::netlink::{self, Notification, Subscription};
use super::route::Entry;

const GROUPS: [u32; 2] = [MulticastGroup::Ipv4Route as u32, MulticastGroup::Ipv6Route as u32];

/// More than the socket holds, so that only a flood reaches it.
const MOST_AT_ONCE: usize = 1024;

/// Accepts default routes and local ones, by `rtm_dst_len` and `rtm_type`. A notification holds one message.
const NOTABLE: [SockFilter; 6] = {
    const LOAD_BYTE: u16 = (libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16;
    const IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16;
    const HEADER: u32 = size_of::<libc::nlmsghdr>() as u32;
    [
        SockFilter::new(LOAD_BYTE, 0, 0, HEADER + 1),
        SockFilter::new(IF_EQUAL, 2, 0, 0),
        SockFilter::new(LOAD_BYTE, 0, 0, HEADER + 7),
        SockFilter::new(IF_EQUAL, 0, 1, libc::RTN_LOCAL as u32),
        SockFilter::new(libc::BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(libc::BPF_RET as u16, 0, 0, 0),
    ]
};

pub type Concern = Box<dyn Fn(&Entry) -> bool>;

/// The parts of a [`Network`](super::Network) that take a pass over the routing tables, and that may have changed.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Outdated {
    pub local_routes: bool,
    pub source_routes: bool,
}

pub struct RouteChanges {
    notable: Subscription,
    all: Subscription,
    is_flooded: bool,
    pub concerns: Option<Concern>,
    pub outdated: Outdated,
}

impl RouteChanges {
    pub fn subscribe() -> io::Result<Self> {
        Ok(Self {
            notable: Subscription::new(NETLINK_ROUTE, GROUPS)?.filtered(&NOTABLE)?,
            all: Subscription::new(NETLINK_ROUTE, GROUPS)?,
            is_flooded: false,
            concerns: None,
            outdated: Outdated::default(),
        })
    }

    /// Returns true for a change of a default or a local route, and false if there may be others to [take](Self::take).
    /// Cancel-safe.
    pub async fn wait(&mut self, knows_of_others: bool) -> io::Result<bool> {
        if self.is_flooded && !knows_of_others {
            return Ok(false);
        }
        let (mut is_notable, outdated) = (false, &mut self.outdated);
        let note = |notification: Notification| {
            let is_added_local = |it: Entry| it.kind == RouteType::Local && !it.is_automatic;
            outdated.local_routes |= entry(notification).is_none_or(is_added_local);
            is_notable = true;
        };
        tokio::select! {
            drained = self.notable.drain(note) => drained?,
            ready = self.all.ready(), if !knows_of_others => ready?,
        }
        Ok(is_notable)
    }

    /// Empties the queue, and returns whether any route has changed.
    pub fn take(&mut self) -> io::Result<bool> {
        let mut has_any = false;
        self.is_flooded = !self.all.take(MOST_AT_ONCE, |notification| {
            has_any = true;
            if let Some(concerns) = self.concerns.as_ref().filter(|_| !self.outdated.source_routes) {
                self.outdated.source_routes = entry(notification).is_none_or(|it| concerns(&it));
            }
        })?;
        Ok(has_any)
    }
}

/// `None` if it could have been about any route.
fn entry(notification: Notification) -> Option<Entry> {
    let Notification::Message(message) = notification else { return None };
    let NetlinkPayload::InnerMessage(message) = netlink::decode(message)? else { return None };
    Entry::of(message)
}
