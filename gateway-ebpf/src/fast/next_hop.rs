//! Remembers where the kernel routes each flow, so that XDP seldom has to ask.
//!
//! Many flows go to few neighbours. So the cache has an entry for each neighbour, and a flow keeps that entry's
//! *name*: its index, and a number that changes whenever the entry is written. A flow whose name is out of date
//! asks the kernel again.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::endpoint::Address;
use gateway_common::slots::mix;
use gateway_common::{Shared, Tick};
use zerocopy::{FromBytes, IntoBytes};

use crate::base::context::Context;
use crate::base::kernel::{Frame, Route, compare_and_swap, element, lookup, table};
use crate::net::ipv6::{IPV6_LEN, Ipv6, MINIMUM_MTU};
use crate::state::attendance;

const INDEX_BITS: u32 = 14;
const INDEX: u32 = (1 << INDEX_BITS) - 1;
/// Set in every name, so that zero names nothing.
const NAMED: u32 = 1 << INDEX_BITS;
/// The entry is being written.
const BUSY: u32 = NAMED << 1;
const ONE_WRITE: u32 = BUSY << 1;
/// What [`learn`] returns for a route that has no entry.
const UNNAMED: u32 = 1;
/// What it returns for a packet that the kernel must forward.
const TO_KERNEL: u32 = 0;

/// The indexes of the interfaces that XDP may redirect into.
#[map(name = "targets")]
static TARGETS: HashMap<u32, u32> = table();

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct NextHop {
    name: Shared<u32>,
    expires: Shared<Tick>,
    /// [`Settings::routing`](gateway_common::settings::Settings::routing) when the route was looked up.
    routing: Shared<u16>,
    /// The longest packet that is known to fit the routes of the flows that have this name.
    len: Shared<u16>,
    /// Zero where XDP cannot send.
    target: Shared<u32>,
    index: Shared<u32>,
    macs: [Shared<u32>; 3],
}

/// The cache is pinned because the flows are, and their names must not come to mean other entries.
#[map(name = "next_hops")]
static NEXT_HOPS: Array<NextHop> = Array::pinned(1 << INDEX_BITS, 0);

/// The route between these addresses, one of them internal; `None` leaves the packet to the kernel.
#[inline(always)]
pub fn ipv4(
    cx: &Context,
    frame: &Frame,
    name: &Shared<u32>,
    (source, destination): (Address, Address),
    len: u16,
) -> Option<Route> {
    find(
        cx,
        name,
        len,
        #[inline(always)]
        |len| frame.route(source, destination, len),
    )
}

/// The same for an IPv6 packet.
#[inline(always)]
pub fn ipv6(cx: &Context, frame: &Frame, name: &Shared<u32>, ip: &Ipv6) -> Option<Route> {
    find(
        cx,
        name,
        ip.payload_len().saturating_add(IPV6_LEN as u16),
        #[inline(always)]
        |len| frame.route6(&ip.source, &ip.destination, len),
    )
}

/// `name` is where the flow keeps the name of its next hop. `ask` looks the route up for a packet of some length.
#[inline(always)]
pub fn find(
    cx: &Context,
    name: &Shared<u32>,
    len: u16,
    ask: impl FnOnce(u16) -> Option<Route>,
) -> Option<Route> {
    let known = name.get();
    let hop = element(&NEXT_HOPS, known & INDEX)?;
    let [first, second, third] = &hop.macs;
    let is_current = hop.name.get() == known && hop.routing.get() == cx.settings.routing;
    let is_usable = is_current && cx.now < hop.expires.get() && len <= hop.len.get();
    let mut route = Route { index: hop.target.get(), macs: [first.get(), second.get(), third.get()] };
    // The name is read again, since another CPU may have written the entry in between.
    if !is_usable || hop.name.get() != known {
        let len = usual_len(len);
        route = ask(len)?;
        match learn(cx, &{ Route { ..route } }, len.into()) {
            TO_KERNEL => return None,
            learnt => name.set(learnt),
        }
        lookup(&TARGETS, &{ route.index })?;
    }
    (route.index != 0).then_some(route)
}

/// Rounds short packets up to a length that nearly every route carries, so that their flows have one entry.
#[inline(always)]
fn usual_len(len: u16) -> u16 {
    const EVERY_HOST_ACCEPTS: u16 = 576;
    if len <= EVERY_HOST_ACCEPTS { EVERY_HOST_ACCEPTS } else { len.max(MINIMUM_MTU as u16) }
}

global_fn!(
    /// Finds or makes the entry of a route that carries packets of `len` bytes, and returns its name.
    fn learn(cx: &Context, route: &Route, len: u32) -> u32 {
        let [first, second, _] = route.macs.map(u64::from);
        let index =
            (mix(mix(first << 32 | second) ^ u64::from(route.index) << 16 ^ u64::from(len)) >> 40) as u32;
        let Some((own, other)) =
            element(&NEXT_HOPS, index & INDEX).zip(element(&NEXT_HOPS, index & INDEX ^ 1))
        else {
            return UNNAMED;
        };
        let (hop, index) = if !own.holds(cx, route, len) && (other.holds(cx, route, len) || own.is_in_use(cx))
        {
            (other, index ^ 1)
        } else {
            (own, index)
        };
        let name = hop.name.get();
        if name & BUSY != 0 {
            UNNAMED
        } else if hop.holds(cx, route, len) {
            hop.renew_if_expired(cx, name)
        } else if !hop.is_in_use(cx) && compare_and_swap(&hop.name, name, name | BUSY) {
            hop.write(cx, route, len);
            let renamed = name.wrapping_add(ONE_WRITE) & !(ONE_WRITE - 1) | NAMED | index & INDEX;
            compare_and_swap(&hop.name, name | BUSY, renamed);
            renamed
        } else {
            UNNAMED
        }
    }
);

impl NextHop {
    #[inline(always)]
    fn holds(&self, cx: &Context, route: &Route, len: u32) -> bool {
        let difference = self.macs.iter().zip(route.macs).fold(0, |sum, (own, word)| sum | own.get() ^ word);
        difference | self.index.get() ^ route.index | u32::from(self.len.get()) ^ len == 0
            && self.routing.get() == cx.settings.routing
    }

    #[inline(always)]
    fn is_in_use(&self, cx: &Context) -> bool {
        self.routing.get() == cx.settings.routing && cx.now < self.expires.get()
    }

    #[inline(always)]
    fn write(&self, cx: &Context, route: &Route, len: u32) {
        self.target.set(if lookup(&TARGETS, &{ route.index }).is_some() { route.index } else { 0 });
        self.index.set(route.index);
        self.macs.iter().zip(route.macs).for_each(|(place, word)| place.set(word));
        self.expires.set(cx.after(cx.settings.next_hop_timeout));
        self.routing.set(cx.settings.routing);
        self.len.set(len as u16);
    }

    /// The kernel forwards the one packet that finds the entry expired, which makes it check that the neighbour is
    /// still there. While no daemon reports changes of routes, each flow must then ask again too.
    #[inline(always)]
    fn renew_if_expired(&self, cx: &Context, name: u32) -> u32 {
        let (expires, timeout) = (self.expires.get(), cx.settings.next_hop_timeout);
        if cx.now < expires {
            return name;
        }
        if !attendance::is_within(cx, timeout) {
            compare_and_swap(&self.name, name, name.wrapping_add(ONE_WRITE));
        }
        self.expires.set(cx.after(timeout));
        TO_KERNEL
    }
}
