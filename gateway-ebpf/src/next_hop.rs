//! Remembers where the kernel routes a pair of addresses, so that XDP seldom has to ask.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::Tick;
use gateway_common::endpoint::Address;

use crate::kernel::{Frame, Route, lookup, with_own};
use crate::maps::{Nat, TARGETS};
use crate::packet6::{IPV6_LEN, Ipv6};

const SLOT_BITS: u32 = 13;

#[repr(C)]
struct NextHop {
    source: Address,
    destination: Address,
    expires: Tick,
    /// [`Settings::routing`](gateway_common::settings::Settings::routing) when the route was looked up.
    routing: u16,
    /// The longest packet that is known to fit.
    len: u16,
    /// Zero where XDP cannot send.
    index: u32,
    macs: [u32; 3],
}

/// A cache in which a pair has one place, and the newcomer wins. Not pinned: it refills by itself.
#[map(name = "next_hops")]
static NEXT_HOPS: PerCpuArray<NextHop> = PerCpuArray::with_max_entries(1 << SLOT_BITS, 0);

/// The route between these addresses, one of them internal; `None` leaves the packet to the kernel.
#[inline(always)]
pub fn ipv4(nat: &Nat, frame: &Frame, source: Address, destination: Address, len: u16) -> Option<Route> {
    find(
        nat,
        (source, destination),
        len,
        #[inline(always)]
        || frame.route(source, destination, len),
    )
}

/// The same for the IPv6 packet that one between the IPv4 addresses of `pair` becomes.
#[inline(always)]
pub fn ipv6(nat: &Nat, frame: &Frame, pair: (Address, Address), ip: &Ipv6) -> Option<Route> {
    let len = ip.payload_len().saturating_add(IPV6_LEN as u16);
    find(
        nat,
        pair,
        len,
        #[inline(always)]
        || frame.route6(&ip.source, &ip.destination, len),
    )
}

/// `ask` looks the route up, if it is not known.
#[inline(always)]
pub fn find(
    nat: &Nat,
    (source, destination): (Address, Address),
    len: u16,
    ask: impl FnOnce() -> Option<Route>,
) -> Option<Route> {
    let pair = u64::from(source.0) << 32 | u64::from(destination.0);
    let slot = (pair ^ pair >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS);
    with_own(
        &NEXT_HOPS,
        slot as u32,
        #[inline(always)]
        |hop| {
            let known =
                hop.source == source && hop.destination == destination && hop.routing == nat.settings.routing;
            if known && hop.expires <= nat.now {
                // The kernel forwards this one packet, which makes it check that the neighbour is still there.
                hop.destination = Address::UNSPECIFIED;
                return None;
            }
            if !known || hop.len < len {
                let routing = nat.settings.routing;
                let Route { index, macs } = ask()?;
                let index = if lookup(&TARGETS, &index).is_some() { index } else { 0 };
                let expires = nat.after(nat.settings.next_hop_timeout);
                *hop = NextHop { source, destination, expires, routing, len, index, macs };
            }
            (hop.index != 0).then_some(Route { index: hop.index, macs: hop.macs })
        },
    )
}
