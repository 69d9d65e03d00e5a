//! What shapers need of the programs besides a packet's passing through: cake its host, and an IFB a second passage.

use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::endpoint::Address;
use gateway_common::paths::CAKE_HOSTS;
use gateway_common::slots::mix;

use crate::base::context::Context;
use crate::base::kernel::{Skb, lookup, table};

/// The indexes of the host's IFB devices.
#[map(name = "ifbs")]
static IFBS: HashMap<u32, u32> = table();

/// Whether a leaving packet was sent to an IFB on its way out, which hands it back as if it had come in by that device.
/// An egress filter does that after portgate's hook, and nftables before it.
#[inline(always)]
pub fn is_back_from_ifb(cx: &Context, skb: &Skb) -> bool {
    cx.settings.has_ifb != 0 && lookup(&IFBS, &skb.entry()).is_some()
}

/// Leaves the number of the packet's internal host for [`host_class`], in the traffic index.
#[inline(always)]
pub fn note_host(cx: &Context, skb: &Skb, host: Address) {
    if cx.heeds_marks() {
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
