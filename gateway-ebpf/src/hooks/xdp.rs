//! The XDP hooks. They forward the flows that TC has offloaded, and pass all else up untouched.

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::programs::XdpContext;
use gateway_common::endpoint::Endpoint;
use gateway_common::session::Direction;
use gateway_common::settings::Features;
use gateway_common::stand_in::Kind;

use super::gate;
use crate::base::kernel::{
    Bytes, ETHER_TYPE, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHERNET_LEN, Frame, XdpBuffer, is_on,
};
use crate::fast::{admit, send};
use crate::features::{firewall6, nat64, softwire};
use crate::net::ipv4::Ipv4;
use crate::net::packet::Packet;
use crate::state::stand_in;

/// Returns the XDP action. `direction` is outbound on a LAN, and inbound on the WAN.
#[inline(always)]
pub fn run(context: &XdpContext, direction: Direction) -> u32 {
    // Behind a closed gate, TC does all the work until this program is replaced.
    if !gate::enter() {
        return xdp_action::XDP_PASS;
    }
    let action = forward(XdpBuffer::of(context), direction).unwrap_or(xdp_action::XDP_PASS);
    gate::leave();
    action
}

#[inline(always)]
fn forward(buffer: XdpBuffer, direction: Direction) -> Option<u32> {
    let mut frame = buffer.frame();
    match frame.load::<u16>(ETHER_TYPE)? {
        ETHER_TYPE_IPV4 if is_on(Features::DETOUR) => forward_ipv4::<true>(&mut frame, direction),
        ETHER_TYPE_IPV4 => forward_ipv4::<false>(&mut frame, direction),
        ETHER_TYPE_IPV6 => forward_ipv6(buffer, direction),
        _ => None,
    }
}

/// Plain NAT44 has a copy of its own, so that the other features' code costs it no registers.
#[inline(always)]
fn forward_ipv4<const DETOUR: bool>(frame: &mut Frame, direction: Direction) -> Option<u32> {
    let (mut ip, mut packet, mut to) = (Ipv4::default(), Packet::default(), Endpoint::default());
    admit::read(frame, ETHERNET_LEN, direction, &mut ip, &mut packet)?;
    let outbound = direction == Direction::OUTBOUND;
    if DETOUR && stand_in::is_one(ip.source) {
        return None;
    } else if DETOUR && outbound && is_on(Features::B4) {
        return softwire::fast::to_aftr(frame, &ip, &packet);
    }
    let cx = admit::admit(&packet, &mut to)?;
    if DETOUR && !outbound && stand_in::is_one(to.address) {
        let host = stand_in::identity(&to.address)?;
        if host.kind == Kind::TUNNELLED_HOST {
            is_on(Features::AFTR).then_some(())?;
            return softwire::fast::to_b4(&cx, frame, (&ip, &packet), &to, host);
        }
        return nat64::fast::inbound(&cx, frame, (&ip, &packet), &to, host);
    }
    send::forward(&cx, frame, (&ip, &packet), &to, direction)
}

#[inline(always)]
fn forward_ipv6(buffer: XdpBuffer, direction: Direction) -> Option<u32> {
    if is_on(Features::FIREWALL6)
        && let Some(action) = firewall6::fast::forward(buffer, direction)
    {
        return Some(action);
    }
    let (mut frame, outbound) = (buffer.frame(), direction == Direction::OUTBOUND);
    let has_tunnel_exit = is_on(if outbound { Features::AFTR } else { Features::B4 });
    if has_tunnel_exit && softwire::ends::is_for_local_end(&frame, ETHERNET_LEN) {
        softwire::fast::decapsulate(&mut frame, direction)
    } else if outbound && is_on(Features::NAT64) {
        nat64::fast::outbound(&mut frame)
    } else {
        None
    }
}
