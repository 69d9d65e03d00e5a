//! The uplinks' TC hooks. Sources are translated on egress, and destinations on ingress.
//!
//! A line has them twice: on the detour, where its IPv4 meets the NAT, and on its own interface, where that is IPv6.

use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Port, UDP};
use gateway_common::session::Direction;
use gateway_common::settings::Features;
use gateway_common::uplink::Translation;

use super::{martian, tc};
use crate::base::context::{Context, Counters};
use crate::base::kernel::{Bytes, Skb, is_on};
use crate::base::verdict::Stop;
use crate::features::{firewall6, nat64, softwire, stateless};
use crate::nat44::{arp, exemption, inbound, outbound, refusal, splitting, steering};
use crate::net::ipv4::{End, Headers};
use crate::net::ipv6::{IPV6_DESTINATION, IPV6_LEN, IPV6_SOURCE};
use crate::net::rfc7915::options;
use crate::net::{mangling, shaping, tunnel};
use crate::state::uplink::{self, Uplink};
use crate::state::usage;

const DHCP_CLIENT: Port = Port::new(68);

#[inline(always)]
pub fn egress(cx: &Context, skb: &Skb) -> i32 {
    let is_copy = is_on(Features::UPLINKS) && splitting::is_copy(skb);
    match if is_copy { Ok(true) } else { send(cx, skb) } {
        Ok(true)
            if is_on(Features::UPLINKS)
                && let Some(action) = steering::steer(cx, skb, uplink::header_len(cx, skb)) =>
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
        headers.read(skb, uplink::header_len(cx, skb))?;
        send_ipv4(cx, skb, &headers)?;
        is_translated = is_on(Features::UPLINKS)
            && skb.load(headers.start() + End::Source.address()) != Some(headers.ip.source);
    } else if uplink::is_line_side(cx, skb.interface()) {
    } else if is_on(Features::FIREWALL6) && skb.is_ipv6() {
        firewall6::slow::wan_egress(cx, skb)?;
    } else if skb.is_ipv6() && skb.is_forwarded() && skb.entry() != cx.settings.detour {
        count_routed(cx, skb, Direction::OUTBOUND);
    }
    if !uplink::is_line_side(cx, skb.interface())
        && let Some(counters) = Counters::get()
    {
        counters.add(Counter::PacketsSent, skb.segments());
        counters.add(Counter::BytesSent, skb.len() as u64);
    }
    Ok(is_translated)
}

#[inline(always)]
fn send_ipv4(cx: &Context, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    // The gateway's DHCP client sends from the unspecified address.
    let own = headers.ip.source == Address::UNSPECIFIED || uplink::has_address(cx, headers.ip.source);
    if !own && !cx.is_connected() {
        return Err(DropReason::Disconnected);
    }
    let translation = Uplink::at(cx, skb).translation();
    if translation == Translation::Nat44 && !is_under_ipv6(cx, skb) {
        if own && shaping::is_back_from_ifb(cx, skb) {
            // This hook has translated the packet once already.
            return Ok(());
        } else if own || !exemption::lets_out(cx, skb, headers) {
            return outbound::translate(cx, skb, headers, own);
        }
    } else if is_on(Features::UPLINKS) && steering::translate_reply(cx, skb, headers) {
        return Ok(());
    } else if is_under_ipv6(cx, skb)
        && !own
        && !exemption::applies(cx, headers.ip.source, headers.ip.destination)
    {
        return Err(DropReason::OutsideTunnel);
    }
    if !is_on(Features::BORDER) || skb.entry() != cx.settings.detour {
        count_routed(cx, skb, Direction::OUTBOUND);
    } else if cx.uses_fast_path() && !mangling::is_mangled(cx, skb, headers.start()) {
        stateless::passed::note_ipv4(cx, skb, headers, Direction::OUTBOUND);
    }
    Ok(())
}

/// Whether the packet is on the interface of an uplink whose IPv4 is carried over IPv6.
#[inline(always)]
fn is_under_ipv6(cx: &Context, skb: &Skb) -> bool {
    is_on(Features::OVER_IPV6) && Uplink::at(cx, skb).is_over_ipv6() && skb.interface() != cx.settings.detour
}

#[inline(always)]
pub fn ingress(cx: &Context, skb: &Skb) -> i32 {
    let is_line_side = uplink::is_line_side(cx, skb.interface());
    if !is_line_side && let Some(counters) = Counters::get() {
        counters.add(Counter::PacketsReceived, skb.segments());
        counters.add(Counter::BytesReceived, skb.len() as u64);
    }
    let verdict = if skb.is_for_other_host() {
        Ok(())
    } else if skb.is_ipv4() {
        receive_ipv4(cx, skb)
    } else if skb.is_ipv6() && !is_line_side {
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
    let mut headers = Headers::default();
    headers.read(skb, uplink::header_len(cx, skb))?;
    match (Uplink::at(cx, skb).translation(), is_under_ipv6(cx, skb)) {
        (Translation::Nat44, false) if uplink::is_external(cx, headers.ip.destination) => {
            if headers.ip.source.is_martian() {
                return Err(martian::receive(cx, skb, &headers));
            } else if is_on(Features::NAT64)
                && headers.ip.has_options()
                && nat64::options::are_ignored(cx, skb, &headers)
            {
                options::remove(cx, skb, &mut headers)?;
            }
            return inbound::translate(cx, skb, &headers);
        }
        // The next router sends straight to internal addresses.
        (Translation::None, false) if cx.is_connected() => {}
        _ if is_for_gateway(cx, skb, &headers) => return Ok(()),
        (Translation::None, false) => return Err(DropReason::Disconnected.into()),
        _ if exemption::lets_in(cx, skb, &headers) => {}
        // A neighbour on the WAN must not reach an internal address past the NAT or the tunnel.
        _ => return Err(DropReason::ForeignDestination.into()),
    }
    count_routed(cx, skb, Direction::INBOUND);
    cx.is_connected().then_some(()).ok_or(DropReason::Disconnected)?;
    if is_on(Features::BORDER) { stateless::edge::admit_ipv4(cx, skb, &mut headers) } else { Ok(()) }
}

#[inline(always)]
fn receive_ipv6(cx: &Context, skb: &Skb) -> Result<(), Stop> {
    let uplink = Uplink::at(cx, skb);
    if is_on(Features::FIREWALL6) {
        firewall6::slow::wan_ingress(cx, skb)?;
    } else {
        count_routed(cx, skb, Direction::INBOUND);
    }
    if let Some(ends) = softwire::ends::ends() {
        tunnel::divert(cx, skb, uplink.header_len() as u32, &ends.local, uplink.is_over_ipv6())?;
        if skb.len() < uplink.header_len() + IPV6_LEN {
            return Err(DropReason::Malformed.into());
        }
    }
    if is_on(Features::NAT64) {
        nat64::edge::check_from_wan(cx, skb)?;
    }
    if is_on(Features::STATELESS) {
        stateless::edge::receive_ipv6(cx, skb, uplink.header_len(), Some(uplink))?;
    }
    Ok(())
}

global_fn!(
    /// Counts a packet that gets no session for its host.
    fn count_routed(cx: &Context, skb: &Skb, direction: Direction) {
        let (start, is_outbound) = (uplink::header_len(cx, skb), direction == Direction::OUTBOUND);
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
