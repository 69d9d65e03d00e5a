//! Finds the flows whose packets the host's firewall changes. Those are not offloaded, since their later packets would
//! go without the change.
//!
//! A note of how a packet arrived travels in its traffic index.

use gateway_common::settings::{Features, HAIRPIN_BITS};

use super::ipv4::priority_of;
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Skb, is_on};

/// The bits of a note. A filter that matches overwrites it with the minor number of a class, which is seldom so large.
const NOTED: u16 = 0xc000;
const HOPS: u16 = 0x3fc0;
const ONE_HOP: u16 = 0x40;
const DSCP: u16 = 0x3f;

/// The note of the packet as it is now. `start` is the offset of its IP header.
#[inline(always)]
fn note_of(skb: &Skb, start: usize) -> u16 {
    let [high, low, .., hop_limit, ttl] = skb.load::<[u8; 9]>(start).unwrap_or_default();
    let first = u16::from_be_bytes([high, low]);
    let (dscp, hops) = if skb.is_ipv6() { (first >> 6, hop_limit) } else { (first >> 2, ttl) };
    NOTED | (u16::from(hops) * ONE_HOP) | dscp & DSCP
}

/// For a packet that is about to meet the firewall.
#[inline(always)]
pub fn note_arrival(skb: &Skb, start: usize) {
    skb.set_index(note_of(skb, start));
}

/// Whether the firewall has changed the packet's DSCP, its TTL or its priority, or has given it a mark that matters.
#[inline(always)]
pub fn is_mangled(cx: &Context, skb: &Skb, start: usize) -> bool {
    cx.uses_fast_path() && differs(cx, skb, start as u32)
}

global_fn!(
    fn differs(cx: &Context, skb: &Skb, start: u32) -> bool {
        let (arrived, leaves) = (skb.index(), note_of(skb, start as usize));
        // On the detour a packet may get another header, whose hops are its own.
        let compared = if !is_on(Features::DETOUR) {
            HOPS | DSCP
        } else if cx.heeds_marks() {
            DSCP
        } else {
            0
        };
        let is_rewritten = if arrived & NOTED == NOTED {
            (arrived.wrapping_sub(ONE_HOP) ^ leaves) & compared != 0
        } else {
            cx.heeds_marks() && leaves & DSCP != 0
        };
        let is_marked = skb.mark() & !(cx.settings.mark | HAIRPIN_BITS) != 0;
        let has_priority = skb.priority() != 0 && skb.priority() != priority_of(((leaves & DSCP) << 2) as u8);
        is_rewritten || has_priority || (cx.heeds_marks() && is_marked)
    }
);
