//! Finds the IP header on a LAN, which may be Ethernet or a bare link such as WireGuard's.

use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::settings::Lan;

use super::ipv4::Headers;
use crate::base::context::Context;
use crate::base::kernel::{ETHERNET_LEN, Skb, lookup, table};

/// The LANs that have an Ethernet header, by interface index.
#[map(name = "lans")]
pub static LANS: HashMap<u32, Lan> = table();

/// Reads the header of an IPv4 packet. False for any other packet.
#[inline(always)]
pub fn read_ipv4(cx: &Context, headers: &mut Headers, skb: &Skb) -> bool {
    skb.is_ipv4() && headers.read(skb, header_len(cx, skb)).is_ok()
}

/// The offset of the IP header, on a LAN or on the detour.
#[inline(always)]
pub fn header_len(cx: &Context, skb: &Skb) -> usize {
    let interface = skb.interface();
    if interface == cx.settings.detour || lookup(&LANS, &interface).is_some() { ETHERNET_LEN } else { 0 }
}
