//! The uplinks' TC hooks. Sources are translated on egress, and destinations on ingress.

use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Port, UDP};
use gateway_common::session::Direction;
use gateway_common::settings::Features;
use gateway_common::uplink::{Translation, Transport};

use super::tc;
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Skb, is_on};
use crate::base::verdict::Stop;
use crate::features::{firewall6, nat64, softwire};
use crate::nat44::{arp, exemption, inbound, outbound, refusal, splitting, steering};
use crate::net::ipv4::{End, Headers};
use crate::net::ipv6::IPV6_LEN;
use crate::net::shaping;
use crate::state::uplink::{self, Uplink};
use crate::state::usage;

const DHCP_CLIENT: Port = Port::new(68);

#[inline(always)]
pub fn egress(cx: &Context, skb: &Skb) -> i32 {
    let is_copy = is_on(Features::UPLINKS) && splitting::is_copy(skb);
    match if is_copy { Ok(true) } else { send(cx, skb) } {
        Ok(true)
            if is_on(Features::UPLINKS)
                && let Some(action) = steering::steer(cx, skb, Uplink::at(cx, skb).header_len()) =>
        {
            action
        }
        Ok(_) => tc::action(cx, skb, Ok(())),
        Err(reason) => {
            let action = tc::action_with_sweep(cx, skb, Err(reason.into()));
            if refusal::answer(cx, skb, reason) { skb.send_back() } else { action }
        }
    }
}

/// Says whether the packet has been given another source address.
#[inline(always)]
fn send(cx: &Context, skb: &Skb) -> Result<bool, DropReason> {
    let mut is_translated = false;
    if skb.is_ipv4() {
        let mut headers = Headers::default();
        headers.read(skb, Uplink::at(cx, skb).header_len())?;
        send_ipv4(cx, skb, &headers)?;
        is_translated = is_on(Features::UPLINKS)
            && skb.load(headers.start() + End::Source.address()) != Some(headers.ip.source);
    } else if is_on(Features::FIREWALL6) && skb.is_ipv6() {
        firewall6::slow::wan_egress(cx, skb)?;
    } else if skb.is_ipv6() && skb.is_forwarded() && skb.entry() != cx.settings.detour {
        count_routed(cx, skb, Direction::OUTBOUND);
    }
    cx.count(Counter::PacketsSent, skb.segments());
    cx.count(Counter::BytesSent, skb.len() as u64);
    Ok(is_translated)
}

#[inline(always)]
fn send_ipv4(cx: &Context, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    // The gateway's DHCP client sends from the unspecified address.
    let own = headers.ip.source == Address::UNSPECIFIED || uplink::has_address(cx, headers.ip.source);
    if !own && !cx.is_connected() {
        return Err(DropReason::Disconnected);
    }
    match Uplink::at(cx, skb).translation() {
        // This hook has translated the packet once already.
        Translation::Nat44 if own && shaping::is_back_from_ifb(cx, skb) => {}
        Translation::Nat44 if !own && exemption::lets_out(cx, skb, headers) => {
            count_routed(cx, skb, Direction::OUTBOUND);
        }
        Translation::Nat44 => outbound::translate(cx, skb, headers, own)?,
        Translation::None if is_on(Features::UPLINKS) && steering::translate_reply(cx, skb, headers) => {}
        Translation::None => count_routed(cx, skb, Direction::OUTBOUND),
    }
    Ok(())
}

#[inline(always)]
pub fn ingress(cx: &Context, skb: &Skb) -> i32 {
    cx.count(Counter::PacketsReceived, skb.segments());
    cx.count(Counter::BytesReceived, skb.len() as u64);
    let verdict = if skb.is_for_other_host() {
        Ok(())
    } else if skb.is_ipv4() {
        receive_ipv4(cx, skb)
    } else if skb.is_ipv6() {
        receive_ipv6(cx, skb)
    } else if skb.is_arp() && arp::answer(cx, skb) {
        Err(Stop::Taken)
    } else {
        Ok(())
    };
    tc::action_with_sweep(cx, skb, verdict)
}

#[inline(always)]
fn receive_ipv4(cx: &Context, skb: &Skb) -> Result<(), Stop> {
    let (uplink, mut headers) = (Uplink::at(cx, skb), Headers::default());
    headers.read(skb, uplink.header_len())?;
    match (uplink.translation(), uplink.transport()) {
        (Translation::Nat44, Transport::Native) if uplink::is_external(cx, headers.ip.destination) => {
            if is_on(Features::NAT64) && headers.ip.has_options() {
                nat64::options::remove(cx, skb, &mut headers)?;
            }
            inbound::translate(cx, skb, &headers)
        }
        // The next router sends straight to internal addresses.
        (Translation::None, Transport::Native) if cx.is_connected() => {
            count_routed(cx, skb, Direction::INBOUND);
            Ok(())
        }
        _ if is_for_gateway(cx, skb, &headers) => Ok(()),
        (Translation::None, Transport::Native) => Err(DropReason::Disconnected.into()),
        _ if exemption::lets_in(cx, skb, &headers) => {
            count_routed(cx, skb, Direction::INBOUND);
            cx.is_connected().then_some(()).ok_or(DropReason::Disconnected.into())
        }
        // A neighbour on the WAN must not reach an internal address past the NAT or the tunnel.
        _ => Err(DropReason::ForeignDestination.into()),
    }
}

#[inline(always)]
fn receive_ipv6(cx: &Context, skb: &Skb) -> Result<(), Stop> {
    let uplink = Uplink::at(cx, skb);
    if is_on(Features::FIREWALL6) {
        firewall6::slow::wan_ingress(cx, skb)?;
    } else {
        count_routed(cx, skb, Direction::INBOUND);
    }
    if is_on(Features::DS_LITE) {
        softwire::divert::receive(
            cx,
            skb,
            uplink.header_len() as u32,
            uplink.transport() == Transport::Tunnel,
        )?;
        if skb.len() < uplink.header_len() + IPV6_LEN {
            return Err(DropReason::Malformed.into());
        }
    }
    if is_on(Features::NAT64) {
        nat64::edge::check_from_wan(cx, skb)?;
    }
    Ok(())
}

global_fn!(
    /// Counts a packet that gets no session for its host.
    fn count_routed(cx: &Context, skb: &Skb, direction: Direction) {
        const IPV6_SOURCE: usize = 8;
        const IPV6_DESTINATION: usize = 24;
        let (start, is_outbound) = (Uplink::at(cx, skb).header_len(), direction == Direction::OUTBOUND);
        let (segments, len) = (skb.segments() as u32, skb.len().wrapping_sub(start) as u32);
        if is_outbound && shaping::is_back_from_ifb(cx, skb) {
            return;
        } else if skb.is_ipv4() {
            if let Some(host) = skb.load(start + End::near(direction).address()) {
                usage::count_ipv4(host, direction, segments, len);
            }
        } else if let Some(host) = skb.load(start + if is_outbound { IPV6_SOURCE } else { IPV6_DESTINATION })
        {
            usage::count_ipv6(&host, direction, segments, len);
        }
    }
);

#[inline(always)]
fn is_for_gateway(cx: &Context, skb: &Skb, headers: &Headers) -> bool {
    let ip = &headers.ip;
    ip.destination.is_multicast_or_broadcast()
        || uplink::has_address(cx, ip.destination)
        // A DHCP offer is sent to an address that the WAN does not have yet (RFC 2131 §4.1).
        || (ip.protocol == UDP
            && ip.fragment_offset() == 0
            && skb.load(headers.transport() + End::Destination.port(UDP)) == Some(DHCP_CLIENT)
            && skb.hide_from_stack())
}
