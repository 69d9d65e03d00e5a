//! Fragments a steered reply for its uplink, since the kernel has judged it by another one's MTU (RFC 791 §3.2).
//!
//! A program cannot cut a copy short, nor hand one to a neighbour. So each fragment but the last begins as a whole copy
//! under its own header, and comes to the same hook again, which trims and steers it.

use gateway_common::endpoint::{TCP, UDP};

use crate::base::kernel::{Bytes, Skb};
use crate::net::checksum;
use crate::net::ipv4::{Headers, IPV4_LEN, Ipv4};

/// A copy is sealed for this index, which no interface has.
const NO_INTERFACE: u32 = 0;
/// The kernel takes no more than this out of a packet at once.
const MAX_PAYLOAD: u16 = 0xfff;
/// Enough for a jumbo frame and an MTU of 576.
const MAX_COPIES: u32 = 17;

/// Whether a packet that is too big may be fragmented here.
#[inline(always)]
pub fn is_possible(skb: &Skb, headers: &Headers) -> bool {
    let ip = &headers.ip;
    // The checksum that is left to a device may be SCTP's, or that of a packet inside a tunnel.
    let can_be_finished = || matches!(ip.protocol, TCP | UDP) && !skb.is_encapsulated();
    ip.may_fragment()
        && !ip.has_options()
        && (!skb.is_checksum_unfinished(headers.start()) || can_be_finished())
}

/// Whether the packet is one of the copies. It is no longer marked as one afterwards.
#[inline(always)]
pub fn is_copy(skb: &Skb) -> bool {
    skb.break_seal_for(|| NO_INTERFACE)
}

/// Makes the packet at `start` no longer than its header says, and no longer than `mtu` if it may be fragmented. Returns
/// `None` if the kernel refuses a step.
#[inline(always)]
pub fn fit(skb: &Skb, start: u32, mtu: u16) -> Option<()> {
    let payload = mtu.saturating_sub(IPV4_LEN as u16).min(MAX_PAYLOAD) & !7;
    for _ in 0..MAX_COPIES {
        let ip = skb.load::<Ipv4>(start as usize)?;
        let end = start as usize + usize::from(ip.total_len());
        if skb.is_large() || ip.total_len() <= mtu || !ip.may_fragment() || ip.has_options() {
            return if ip.has_more_fragments() && skb.len() > end { skb.resize(end) } else { Some(()) };
        }
        (checksum::finish(skb, start) && send_first(skb, start, payload.into())).then_some(())?;
    }
    None
}

global_fn!(
    /// Sends the first `len` bytes of the payload as a fragment, and leaves the packet the rest.
    fn send_first(skb: &Skb, start: u32, len: u32) -> bool {
        let Some(ip) = skb.load::<Ipv4>(start as usize) else { return false };
        let (first, rest) = ip.split(len as u16);
        if skb.store_summed(start as usize, &first).is_none() {
            return false;
        }
        skb.seal_for(NO_INTERFACE);
        skb.send_copy(skb.interface());
        skb.shorten_behind(start as usize, len as usize, &rest).is_some()
    }
);
