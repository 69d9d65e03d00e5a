//! Large packets: those that GRO has merged, or that a sender on this machine has left for GSO to cut into segments.

use gateway_common::endpoint::TCP;

use crate::base::context::Context;
use crate::base::kernel::{Bytes, Skb};

const DATA_OFFSET: usize = 12;
const UDP_LEN: u32 = 8;

/// The length, from the transport header on, of the packet's longest segment. `len` is that of the whole.
#[inline(always)]
pub fn longest_segment(skb: &Skb, bytes: &impl Bytes, transport: usize, protocol: u8, len: u16) -> u16 {
    let payload = skb.segment_size();
    if payload == 0 {
        return len;
    }
    let header = if protocol == TCP {
        u32::from(bytes.load::<u8>(transport + DATA_OFFSET).unwrap_or(u8::MAX) >> 4) * 4
    } else {
        UDP_LEN
    };
    (header + payload).min(len.into()) as u16
}

/// Whether a large packet can change its family whole, and still be segmented rightly afterwards.
///
/// The packets of a list that GRO has only chained keep headers of their own, which no program can reach. And a packet
/// that leaves a tunnel stays marked as a tunnel's, which misleads a NIC that segments such packets itself.
#[inline(always)]
pub fn may_change_family(cx: &Context, skb: &Skb, protocol: u8, leaves_tunnel: bool) -> bool {
    protocol == TCP
        && !skb.is_checksum_verified()
        && !(leaves_tunnel && cx.settings.nic_segments_tunnels != 0)
}
