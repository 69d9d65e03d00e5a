//! Hands the tunnel's packets from the WAN or a LAN to the detour.

use gateway_common::counters::DropReason;
use gateway_common::dslite::IPV4_IN_IPV6;
use gateway_common::settings::DETOUR_MAC;

use super::ends::is_for_local_end;
use crate::base::context::Context;
use crate::base::kernel::{ETHER_TYPE, ETHER_TYPE_IPV6, ETHERNET_LEN, Skb};
use crate::base::verdict::Stop;
use crate::net::ipv6::Headers6;

global_fn!(
    /// Diverts a tunnel packet, whose IPv6 header is at `start`, and lets all else go on. `is_tunnel_side` says
    /// whether the far end may send by this link.
    pub fn receive(cx: &Context, skb: &Skb, start: u32, is_tunnel_side: bool) -> Result<(), Stop> {
        if !is_for_local_end(skb, start as usize) {
            return Ok(());
        }
        let mut outer = Headers6::default();
        outer.read(skb, start as usize)?;
        if outer.protocol != IPV4_IN_IPV6 {
            return Ok(());
        } else if !is_tunnel_side {
            return Err(DropReason::SpoofedSource.into());
        } else if outer.has_fragment_header() {
            // The kernel reassembles the packet, and the daemon hands the whole to the detour.
            return Ok(());
        }
        let framed = (start != 0 || skb.grow_head(ETHERNET_LEN))
            && skb.store(0, &DETOUR_MAC).is_some()
            && skb.store(ETHER_TYPE, &ETHER_TYPE_IPV6).is_some();
        if !framed {
            return Err(DropReason::RewriteFailed.into());
        }
        skb.send_copy(cx.settings.detour);
        Err(Stop::Taken)
    }
);
