//! The fast path on TC ingress. It runs on the interface itself and sends on another, so the kernel's own bridges,
//! VLANs, bonds and qdiscs do their work on both sides.

use aya_ebpf::bindings::{BPF_F_PSEUDO_HDR, TC_ACT_SHOT};
use gateway_common::checksum::Sum;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, ICMP, Port, UDP};
use gateway_common::paths::{Entry, EntryKey, UNTAGGED, Way};
use gateway_common::session::Direction;
use gateway_common::settings::Features;
use zerocopy::IntoBytes;

use super::entries;
use super::path::{Arrival, Path, Reframing};
use crate::base::context::Context;
use crate::base::kernel::{
    Bytes, ETHER_TYPE, ETHER_TYPE_IPV4, ETHERNET_LEN, Frame, Route, Skb, is_on, linear_len, load_link,
    redirect, store_link,
};
use crate::net::ipv4::{IPV4_LEN, priority_of};
use crate::net::ipv6::IPV6_LEN;
use crate::net::packet::Packet;
use crate::net::{large, rewrite, shaping};
use crate::state::uplink::Uplink;

/// An IPv4 and a UDP header. A linear part that is shorter holds no transport header.
const FEWEST_HEADERS: usize = 28;
/// IPv6, a tunnel's option, IPv4 and TCP.
const MOST_HEADERS: usize = 88;

/// How an IP packet has arrived, if it is addressed to one of the gateway's interfaces.
#[inline(always)]
pub fn enter(skb: &Skb) -> Option<Arrival> {
    (skb.is_for_this_host() && (skb.is_ipv4() || skb.is_ipv6())).then_some(())?;
    let entry = entries::entry(&EntryKey { device: skb.interface(), vlan: UNTAGGED, is_xdp: 0 })?;
    let link_len = if entry.has(Entry::BARE) { 0 } else { ETHERNET_LEN };
    if linear_len(skb) < link_len + FEWEST_HEADERS {
        skb.pull(skb.len().min(link_len + MOST_HEADERS));
    }
    Some(Arrival { entry, link_len, ether_type: skb.ether_type() })
}

impl Path for &Skb {
    const IS_XDP: bool = false;
    const CARRIED: Counter = Counter::TranslatedByTcFast;

    /// A link that is made after the WAN has gone may get its index, and TC can send on any link. With several
    /// uplinks the question waits until the route has named one.
    #[inline(always)]
    fn may_carry(frame: &Frame<Self>, cx: &Context) -> bool {
        frame.entry.direction == Direction::INBOUND
            || is_on(Features::UPLINKS)
            || Uplink::first(cx).is_attached()
    }

    #[inline(always)]
    fn segments(self) -> u64 {
        Skb::segments(self)
    }

    #[inline(always)]
    fn longest_segment(frame: &Frame<Self>, transport: usize, protocol: u8, len: u16) -> u16 {
        large::longest_segment(frame.buffer, frame, transport, protocol, len)
    }

    #[inline(always)]
    fn takes_checksum(_: &Frame<Self>, _: u16, _: impl FnOnce() -> Sum) -> bool {
        true
    }

    #[inline(always)]
    fn may_reframe(self, cx: &Context, protocol: u8, reframing: Reframing) -> bool {
        !self.is_large()
            || large::may_change_family(cx, self, protocol, matches!(reframing, Reframing::Decapsulate(_)))
    }

    /// A large UDP packet may be a tunnel's, whose segments are longer than its own header tells.
    #[inline(always)]
    fn reaches(self, route: &Route, protocol: u8) -> bool {
        route.way.has(Way::BY_TC) && (protocol != UDP || !self.is_large() || self.segments_fit(route.index))
    }

    #[inline(always)]
    fn reframe<H: IntoBytes + Copy>(frame: &mut Frame<Self>, reframing: Reframing, header: &H) -> Option<()> {
        let (skb, link_len) = (frame.buffer, frame.link_len());
        match reframing {
            Reframing::ToIpv6 => skb.grow_to_ipv6(IPV4_LEN, IPV6_LEN),
            Reframing::ToIpv4 => skb.shrink_to_ipv4(IPV6_LEN, IPV4_LEN),
            Reframing::Encapsulate => skb.encapsulate(IPV6_LEN),
            Reframing::Decapsulate(len) => skb.shrink_to_ipv4(len, 0),
        }?;
        skb.store_summed(link_len, header)?;
        frame.refresh();
        Some(())
    }

    /// The helper knows whether the checksum is finished. It cannot fail, since the field has been read directly.
    #[inline(always)]
    fn mend_checksum(
        frame: &Frame<Self>,
        (protocol, place): (u8, usize),
        packet: &Packet,
        pseudo_header: Sum,
        port: Port,
    ) {
        let (skb, place, near) = (frame.buffer, frame.link_len() + place, &packet.key.near);
        let zero = rewrite::zero_flags(protocol, port);
        if protocol != ICMP {
            skb.update_transport_checksum(place, 0, pseudo_header.fold().into(), zero | BPF_F_PSEUDO_HDR | 4);
        }
        if port != near.port {
            skb.update_transport_checksum(place, near.port.0.into(), port.0.into(), zero | 2);
        }
    }

    #[inline(always)]
    fn set_hop_limit(frame: &Frame<Self>, place: usize, hop_limit: u8) {
        // The helper sums whole words, so the byte before is written too.
        if let Some(before) = frame.load::<u8>(place - 1) {
            frame.buffer.store_summed(frame.link_len() + place - 1, &[before, hop_limit]);
        }
    }

    #[inline(always)]
    fn name_host(self, cx: &Context, host: Address) {
        shaping::note_host(cx, self, host);
    }

    #[inline(always)]
    fn transmit(frame: &Frame<Self>, cx: &Context, route: &Route, ether_type: u16) -> u32 {
        let (skb, link_len) = (frame.buffer, frame.link_len());
        if ether_type == ETHER_TYPE_IPV4 {
            let first = if link_len == 0 { load_link(skb, 0) } else { load_link(skb, ETHERNET_LEN) };
            skb.set_priority(first.map_or(0, |[_, class]: [u8; 2]| priority_of(class)));
        }
        skb.remove_priority_tag();
        skb.seal_for(route.index);
        // The kernel takes the link header off for an interface that has none.
        if route.way.has(Way::BARE) {
            return redirect(route.index);
        } else if link_len == 0 && !skb.grow_head(ETHERNET_LEN) {
            cx.count_drop(DropReason::RewriteFailed);
            return TC_ACT_SHOT as u32;
        }
        store_link(skb, 0, route.macs);
        store_link(skb, ETHER_TYPE, ether_type);
        if route.way.has(Route::CHECKS_NEIGHBOUR)
            && let Some(action) = skb.send_by_neighbour()
        {
            return action;
        }
        redirect(route.index)
    }
}
