//! Finds the IP header on a LAN, which may be Ethernet or a bare link such as WireGuard's.

use super::ipv4::{Headers, PLAIN_IPV4};
use super::ipv6::IPV6_LEN;
use crate::base::kernel::{Bytes, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHERNET_LEN, Skb};

/// Reads the header of an IPv4 packet. False for any other packet.
#[inline(always)]
pub fn read_ipv4(headers: &mut Headers, skb: &Skb) -> bool {
    if !skb.is_ipv4() {
        return false;
    }
    let Some(link) = skb.load::<[u16; 7]>(0) else { return false };
    // An Ethernet address that began with this byte would name a group, and IPv4 uses no such group.
    let bare = link[0].to_ne_bytes()[0] == PLAIN_IPV4;
    (bare || link[6] == ETHER_TYPE_IPV4) && headers.read(skb, if bare { 0 } else { ETHERNET_LEN }).is_ok()
}

/// The offset of an IPv6 packet's header. On a bare link, the header's length field accounts for every byte.
#[inline(always)]
pub fn ipv6_start(skb: &Skb) -> usize {
    let Some(link) = skb.load::<[u16; 7]>(0) else { return 0 };
    let bare =
        link[0].to_ne_bytes()[0] >> 4 == 6 && usize::from(u16::from_be(link[2])) + IPV6_LEN == skb.len();
    if link[6] == ETHER_TYPE_IPV6 && !bare { ETHERNET_LEN } else { 0 }
}
