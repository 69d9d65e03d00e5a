//! Delivers a mapping's UDP datagrams to every host of every LAN (WANIPConnection:2 §5.4.20).
//!
//! The kernel forwards no broadcast, so the program sends the copies itself.

use gateway_common::counters::DropReason;

use crate::base::kernel::{ETHER_TYPE, ETHER_TYPE_IPV4, ETHERNET_LEN, Skb, for_each};
use crate::base::verdict::Stop;
use crate::net::link::LANS;

/// `start` is the offset of the IP header.
#[inline(never)]
pub fn to_lans(skb: &Skb, start: usize) -> Stop {
    let framed = (start == ETHERNET_LEN || skb.grow_head(ETHERNET_LEN))
        && skb.store(0, &[u16::MAX; 3]).is_some()
        && skb.store(ETHER_TYPE, &ETHER_TYPE_IPV4).is_some();
    if !framed {
        return DropReason::RewriteFailed.into();
    }
    for_each(
        &LANS,
        #[inline(always)]
        |&index, lan| {
            if skb.store(6, &lan.mac).is_some() {
                skb.send_copy(index);
            }
            true
        },
    );
    Stop::Taken
}
