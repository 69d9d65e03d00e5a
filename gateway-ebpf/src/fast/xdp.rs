//! The fast path in XDP. It runs on the lowest device, so it does the work of the bridge and the VLAN above that.

use aya_ebpf::bindings::xdp_action;
use gateway_common::capture::Tap;
use gateway_common::checksum::Sum;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, ICMP, Port, UDP};
use gateway_common::paths::{Entry, EntryKey, ExitKey, UNTAGGED, Way};
use gateway_common::settings::Features;
use zerocopy::IntoBytes;

use super::path::{Arrival, Path, Reframing};
use super::{entries, refusals};
use crate::base::context::Context;
use crate::base::kernel::{
    ETHER_TYPE, ETHER_TYPE_VLAN, ETHERNET_LEN, Frame, Route, VLAN_ID, VLAN_LEN, XdpBuffer, cpu, is_on,
    load_link, redirect, store_link,
};
use crate::net::capture;
use crate::net::ipv4::IPV4_LEN;
use crate::net::ipv6::IPV6_LEN;
use crate::net::packet::Packet;
use crate::state::attendance;

/// How the frame has arrived, if it is addressed to one of the gateway's interfaces.
#[inline(always)]
pub fn enter(buffer: XdpBuffer) -> Option<Arrival> {
    let [first, second, third, .., outer, tag, inner] = load_link::<[u16; 9]>(buffer, 0)?;
    let (vlan, ether_type, link_len) = if outer == ETHER_TYPE_VLAN {
        (u16::from_be(tag) & VLAN_ID, inner, ETHERNET_LEN + VLAN_LEN)
    } else {
        (UNTAGGED, outer, ETHERNET_LEN)
    };
    let entry = entries::entry(&EntryKey { device: buffer.device(), vlan, is_xdp: 1 })?;
    let [own_first, own_second, own_third]: [u16; 3] = zerocopy::transmute!(entry.mac);
    (first ^ own_first | second ^ own_second | third ^ own_third == 0).then_some(())?;
    Some(Arrival { entry, link_len, ether_type })
}

global_fn!(
    /// Whether the daemon's copy of a bridge or a bond is current, as far as this frame goes.
    ///
    /// A host that is new or has moved must be seen by the bridge, which would otherwise send its answers astray.
    fn is_followed(buffer: XdpBuffer, entry: &Entry) -> bool {
        let Some(source) = load_link(buffer, 6) else { return false };
        let source = ExitKey::new(entry.interface, source);
        Context::get().is_some_and(|cx| attendance::is_within(&cx, cx.settings.next_hop_timeout))
            && (entry.bridge_port == 0
                || entries::exit(&source).is_some_and(|exit| exit.bridge_port == entry.bridge_port))
    }
);

impl Path for XdpBuffer {
    const IS_XDP: bool = true;
    const CARRIED: Counter = Counter::TranslatedByXdp;

    #[inline(always)]
    fn may_carry(frame: &Frame<Self>, _: &Context) -> bool {
        !frame.entry.has(Entry::FOLLOWED) || is_followed(frame.buffer, frame.entry)
    }

    #[inline(always)]
    fn segments(self) -> u64 {
        1
    }

    #[inline(always)]
    fn longest_segment(_: &Frame<Self>, _: usize, _: u8, len: u16) -> u16 {
        len
    }

    /// A redirect would lose the sender's request that the checksum be finished. A finished checksum that happens to
    /// look the same merely takes the fast path on TC.
    #[inline(always)]
    fn takes_checksum(frame: &Frame<Self>, checksum: u16, unfinished: impl FnOnce() -> Sum) -> bool {
        let is_unfinished = checksum == unfinished().fold();
        if is_unfinished {
            entries::count_left(frame.entry, 1);
        }
        !is_unfinished
    }

    #[inline(always)]
    fn may_reframe(self, _: &Context, _: u8, _: Reframing) -> bool {
        true
    }

    #[inline(always)]
    fn reaches(self, Route { way, .. }: &Route, _: u8) -> bool {
        way.target != 0
            && (way.cpus == 0 || cpu() < way.cpus.into())
            && (way.has(Way::TAKES_FRAGS) || !self.has_frags())
    }

    #[inline(always)]
    fn reframe<H: IntoBytes + Copy>(frame: &mut Frame<Self>, reframing: Reframing, header: &H) -> Option<()> {
        const GROWTH: i32 = (IPV6_LEN - IPV4_LEN) as i32;
        frame.buffer.move_start(match reframing {
            Reframing::ToIpv6 => -GROWTH,
            Reframing::ToIpv4 => GROWTH,
            Reframing::Encapsulate => -(IPV6_LEN as i32),
            Reframing::Decapsulate(len) => len as i32,
        })?;
        frame.refresh();
        frame.store(0, *header);
        Some(())
    }

    #[inline(always)]
    fn mend_checksum(
        frame: &Frame<Self>,
        (protocol, place): (u8, usize),
        packet: &Packet,
        pseudo_header: Sum,
        port: Port,
    ) {
        let covered = if protocol == ICMP { Sum::default() } else { pseudo_header };
        let change = covered.replace(packet.key.near.port.0.into(), port.0.into());
        let checksum =
            if protocol == UDP { change.apply_udp(packet.checksum) } else { change.apply(packet.checksum) };
        // This echo reply may be all zeros, for which only ones are right (RFC 1624 §3).
        frame.store(place, if protocol == ICMP && checksum | port.0 == 0 { u16::MAX } else { checksum });
    }

    #[inline(always)]
    fn set_hop_limit(frame: &Frame<Self>, place: usize, hop_limit: u8) {
        frame.store(place, hop_limit);
    }

    /// No shaper sees what XDP sends.
    #[inline(always)]
    fn name_host(self, _: &Context, _: Address) {}

    #[inline(always)]
    fn transmit(frame: &Frame<Self>, cx: &Context, route: &Route, ether_type: u16) -> u32 {
        let (buffer, link_len) = (frame.buffer, frame.link_len());
        let way = &route.way;
        let new_len = if way.vlan == UNTAGGED { ETHERNET_LEN } else { ETHERNET_LEN + VLAN_LEN };
        if new_len != link_len && buffer.move_start(link_len as i32 - new_len as i32).is_none() {
            cx.count_drop(DropReason::RewriteFailed);
            return xdp_action::XDP_DROP;
        }
        store_link(buffer, 0, route.macs);
        if way.vlan == UNTAGGED {
            store_link(buffer, ETHER_TYPE, ether_type);
        } else {
            store_link(buffer, ETHER_TYPE, [ETHER_TYPE_VLAN, way.vlan.to_be(), ether_type]);
        }
        if way.has(Way::WATCHED) {
            refusals::expect(way.target);
        }
        if is_on(Features::CAPTURE) {
            let tap = Tap::leaving(frame.entry.direction).behind(new_len);
            capture::submit_both_sides(buffer, route.index, tap);
        }
        redirect(way.target)
    }
}
