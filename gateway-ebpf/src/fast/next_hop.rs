//! Remembers where the kernel routes a pair of addresses, so that XDP seldom has to ask.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, PerCpuArray};
use gateway_common::endpoint::Address;
use gateway_common::{Shared, Tick};
use zerocopy::{FromBytes, IntoBytes};

use crate::base::context::Context;
use crate::base::kernel::{Frame, Route, lookup, own_element, table};
use crate::net::ipv6::{IPV6_LEN, Ipv6};

const SLOT_BITS: u32 = 13;

/// The indexes of the interfaces that XDP may redirect into.
#[map(name = "targets")]
static TARGETS: HashMap<u32, u32> = table();

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct NextHop {
    source: Shared<Address>,
    destination: Shared<Address>,
    expires: Shared<Tick>,
    /// [`Settings::routing`](gateway_common::settings::Settings::routing) when the route was looked up.
    routing: Shared<u16>,
    /// The longest packet that is known to fit.
    len: Shared<u16>,
    /// Zero where XDP cannot send.
    index: Shared<u32>,
    macs: [Shared<u32>; 3],
}

/// A cache in which a pair has one place, and the newcomer wins. It refills by itself, so it is not pinned.
#[map(name = "next_hops")]
static NEXT_HOPS: PerCpuArray<NextHop> = PerCpuArray::with_max_entries(1 << SLOT_BITS, 0);

/// The route between these addresses, one of them internal; `None` leaves the packet to the kernel.
#[inline(always)]
pub fn ipv4(cx: &Context, frame: &Frame, source: Address, destination: Address, len: u16) -> Option<Route> {
    find(
        cx,
        (source, destination),
        len,
        #[inline(always)]
        || frame.route(source, destination, len),
    )
}

/// The same for the IPv6 packet that one between the IPv4 addresses of `pair` becomes.
#[inline(always)]
pub fn ipv6(cx: &Context, frame: &Frame, pair: (Address, Address), ip: &Ipv6) -> Option<Route> {
    let len = ip.payload_len().saturating_add(IPV6_LEN as u16);
    find(
        cx,
        pair,
        len,
        #[inline(always)]
        || frame.route6(&ip.source, &ip.destination, len),
    )
}

/// `ask` looks the route up, if it is not known.
#[inline(always)]
pub fn find(
    cx: &Context,
    (source, destination): (Address, Address),
    len: u16,
    ask: impl FnOnce() -> Option<Route>,
) -> Option<Route> {
    let pair = u64::from(source.0) << 32 | u64::from(destination.0);
    let slot = (pair ^ pair >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS);
    let (hop, routing) = (own_element(&NEXT_HOPS, slot as u32)?, cx.settings.routing);
    let known =
        hop.source.get() == source && hop.destination.get() == destination && hop.routing.get() == routing;
    if known && hop.expires.get() <= cx.now {
        // The kernel forwards this one packet, which makes it check that the neighbour is still there.
        hop.destination.set(Address::UNSPECIFIED);
        return None;
    }
    if !known || hop.len.get() < len {
        let Route { index, macs } = ask()?;
        hop.index.set(if lookup(&TARGETS, &index).is_some() { index } else { 0 });
        hop.macs.iter().zip(macs).for_each(|(place, word)| place.set(word));
        hop.source.set(source);
        hop.destination.set(destination);
        hop.expires.set(cx.after(cx.settings.next_hop_timeout));
        hop.routing.set(routing);
        hop.len.set(len);
    }
    let [first, second, third] = &hop.macs;
    Some(Route { index: hop.index.get(), macs: [first.get(), second.get(), third.get()] })
        .filter(|it| it.index != 0)
}
