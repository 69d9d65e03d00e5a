//! What a shaper needs of a packet besides its passing through: the class that the firewall gives it, and its host.
//!
//! Both travel in the packet's traffic index, which nothing else here uses.

use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::endpoint::Address;
use gateway_common::paths::CAKE_HOSTS;
use gateway_common::settings::{FROM_EXTERNAL, FROM_PUBLIC};
use gateway_common::slots::mix;

use crate::base::context::Context;
use crate::base::kernel::{Bytes, Skb, lookup, table};

/// The upper bits of a traffic index that holds the DSCP with which the packet came in.
const ARRIVED_WITH: u16 = 0xd5c0;
const DSCP: u16 = 0x3f;
/// The priorities that the kernel derives from the type of service are all below this one.
const FIRST_CHOSEN_PRIORITY: u32 = 7;

/// The indexes of the host's IFB devices.
#[map(name = "ifbs")]
static IFBS: HashMap<u32, u32> = table();

/// Whether a leaving packet has passed this hook before. An egress filter has then sent it to an IFB, which hands it
/// back as if it had come in by that device.
#[inline(always)]
pub fn is_back_from_ifb(cx: &Context, skb: &Skb) -> bool {
    cx.settings.has_ifb != 0 && lookup(&IFBS, &skb.entry()).is_some()
}

#[inline(always)]
fn dscp(skb: &Skb, start: usize) -> u16 {
    let first = skb.load(start).map_or(0, u16::from_be);
    (if skb.is_ipv6() { first >> 6 } else { first >> 2 }) & DSCP
}

/// Notes the DSCP of a packet that is about to meet the firewall. `start` is the offset of its IP header.
#[inline(always)]
pub fn note_arrival(cx: &Context, skb: &Skb, start: usize) {
    if cx.is_shaped() {
        skb.set_index(ARRIVED_WITH | dscp(skb, start));
    }
}

/// Whether there is a shaper, and the firewall has given this packet a mark, a priority or a DSCP that may choose its
/// class. Such a flow is not offloaded, since its later packets would lose that class.
#[inline(always)]
pub fn is_classified(cx: &Context, skb: &Skb, start: usize) -> bool {
    cx.is_shaped() && has_class(cx, skb, start as u32)
}

global_fn!(
    fn has_class(cx: &Context, skb: &Skb, start: u32) -> bool {
        // A filter that matches overwrites the note, and any DSCP may then be the firewall's.
        let arrived_with = if skb.index() & !DSCP == ARRIVED_WITH { skb.index() & DSCP } else { 0 };
        skb.mark() & !(cx.settings.mark | FROM_EXTERNAL | FROM_PUBLIC) != 0
            || skb.priority() >= FIRST_CHOSEN_PRIORITY
            || dscp(skb, start as usize) != arrived_with
    }
);

/// Leaves the number of the packet's internal host for [`host_class`], in the place of the note of its arrival.
#[inline(always)]
pub fn note_host(cx: &Context, skb: &Skb, host: Address) {
    if cx.is_shaped() {
        skb.set_index((mix(host.0.into()) >> 40) as u16 % CAKE_HOSTS as u16 + 1);
    }
}

/// The class that names the packet's host to cake; zero leaves the choice to cake.
///
/// cake's `nat` asks conntrack for the host, and conntrack knows nothing of these translations.
#[inline(always)]
pub fn host_class(skb: &Skb) -> i32 {
    let host = u32::from(skb.index());
    if host <= CAKE_HOSTS { (host << 16) as i32 } else { 0 }
}
