//! The fast path. It forwards flows that TC has offloaded, and passes all else up untouched.

use core::ops::Deref;

use gateway_common::checksum::Sum;
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Endpoint, ICMP, TCP, UDP};
use gateway_common::session::{Direction, Flow, State, TcpFlags};
use gateway_common::settings::Features;
use gateway_common::stand_in::Kind;

use crate::kernel::{Bytes, Frame, Route, add_traffic, is_on, lookup};
use crate::maps::{FLOWS, Nat};
use crate::packet::{ETHER_TYPE_IPV4, ETHERNET_LEN, End, IP_CHECKSUM, IP_TTL, IPV4_LEN, Ipv4, Packet};
use crate::packet6::{ETHER_TYPE_IPV6, Ipv6};
use crate::session::{self, Verdict};
use crate::shortcut::Shortcut;
use crate::{dslite, nat64, next_hop, shortcut, stand_in};

const TRANSPORT: usize = ETHERNET_LEN + IPV4_LEN;

/// Returns the action for a frame that it has translated.
#[inline(always)]
pub fn forward(frame: &mut Frame, direction: Direction) -> Option<u32> {
    match frame.load::<u16>(ETHERNET_LEN - 2)? {
        ETHER_TYPE_IPV4 if is_on(Features::DETOUR) => forward_ipv4::<true>(frame, direction),
        ETHER_TYPE_IPV4 => forward_ipv4::<false>(frame, direction),
        ETHER_TYPE_IPV6 if dslite::fast::is_for_exit(frame, direction) => {
            dslite::fast::decapsulate(frame, direction)
        }
        ETHER_TYPE_IPV6 if is_on(Features::NAT64) && direction == Direction::OUTBOUND => {
            let ip = frame.load::<Ipv6>(ETHERNET_LEN).filter(|ip| ip.is_valid() && ip.hop_limit > 1)?;
            nat64::fast::outbound(frame, &ip)
        }
        _ => None,
    }
}

/// Plain NAT44 has a copy of its own, so that the other features' code costs it no registers.
#[inline(always)]
fn forward_ipv4<const DETOUR: bool>(frame: &mut Frame, direction: Direction) -> Option<u32> {
    let ip =
        frame.load::<Ipv4>(ETHERNET_LEN).filter(|ip| !ip.has_options() && !ip.is_fragment() && ip.ttl > 1)?;
    let (mut packet, mut to) = (Packet::default(), Endpoint::default());
    packet.parse(frame, &ip, (ETHERNET_LEN, TRANSPORT), direction).ok()?;
    if is_checksum_unfinished(&ip, &packet) || (DETOUR && stand_in::is_one(ip.source)) {
        return None;
    }
    let outbound = direction == Direction::OUTBOUND;
    if DETOUR && outbound && is_on(Features::B4) {
        return dslite::fast::to_aftr(frame, &ip, &packet);
    }
    let nat = admit(&packet, &mut to)?;
    if DETOUR && !outbound && stand_in::is_one(to.address) {
        let host = stand_in::identity(&to.address)?;
        if host.kind == Kind::TUNNELLED_HOST {
            is_on(Features::AFTR).then_some(())?;
            return dslite::fast::to_b4(&nat, frame, (&ip, &packet), &to, host);
        }
        return nat64::fast::inbound(&nat, frame, (&ip, &packet), &to, host);
    }
    let destination = if outbound { ip.destination } else { to.address };
    let route = next_hop::ipv4(&nat, frame, ip.source, destination, ip.total_len())?;
    // A route that has turned to the other side is no longer this session's.
    if (route.index == nat.settings.wan_index) != outbound {
        return None;
    }
    nat.meter(&packet);
    rewrite(frame, &ip, &packet, &to, direction);
    Some(send(&nat, frame, &route, direction, frame.len()))
}

/// A packet that XDP may carry, if it finds a route.
pub struct Admitted {
    nat: Nat,
    meter: Meter,
}

/// Where it is counted once it is sent.
enum Meter {
    Shortcut(&'static Shortcut),
    Flow(&'static Flow),
    /// It has no session.
    None,
}

impl Admitted {
    #[inline(always)]
    pub fn untranslated(nat: Nat) -> Self {
        Self { nat, meter: Meter::None }
    }

    /// Counts the packet for its session.
    #[inline(always)]
    pub fn meter(&self, packet: &Packet) {
        match self.meter {
            Meter::Shortcut(shortcut) => shortcut.count(packet.len.into()),
            Meter::Flow(flow) => add_traffic(&flow.traffic, 1, packet.len.into()),
            Meter::None => {}
        }
    }
}

impl Deref for Admitted {
    type Target = Nat;

    fn deref(&self) -> &Nat {
        &self.nat
    }
}

/// Sets `to` to the packet's translation, if XDP may carry it.
#[inline(always)]
pub fn admit(packet: &Packet, to: &mut Endpoint) -> Option<Admitted> {
    if packet.segment.any(TcpFlags::SYN) {
        return None;
    }
    let nat = Nat::get().filter(|nat| nat.settings.disconnected == 0)?;
    if !packet.segment.any(TcpFlags::FIN | TcpFlags::RST)
        && let Some(shortcut) = shortcut::find(&nat, &packet.key, to)
    {
        return Some(Admitted { nat, meter: Meter::Shortcut(shortcut) });
    }
    let flow = lookup(&FLOWS, &packet.key).filter(|flow| flow.state().has(State::OFFLOADED))?;
    if session::judge(&nat, &packet.key, flow, packet.segment) != Verdict::Live {
        return None;
    }
    shortcut::remember(&nat, &packet.key, flow);
    *to = flow.translated(&packet.key);
    Some(Admitted { nat, meter: Meter::Flow(flow) })
}

/// `wan_len` is the frame's length on the WAN.
#[inline(always)]
pub fn send(nat: &Nat, frame: &Frame, route: &Route, direction: Direction, wan_len: usize) -> u32 {
    let outbound = direction == Direction::OUTBOUND;
    frame.store(0, route.macs);
    nat.count(Counter::TranslatedByXdp, 1);
    nat.count(if outbound { Counter::PacketsSent } else { Counter::PacketsReceived }, 1);
    nat.count(if outbound { Counter::BytesSent } else { Counter::BytesReceived }, wan_len as u64);
    frame.redirect(route.index)
}

/// A sender on this machine leaves only the pseudo-header's sum, for a device to finish. A redirect would
/// lose that request. A finished checksum that happens to look the same merely takes the TC path.
#[inline(always)]
pub fn is_checksum_unfinished(ip: &Ipv4, packet: &Packet) -> bool {
    let len = ip.total_len().wrapping_sub(IPV4_LEN as u16);
    packet.checksum == Sum::pseudo_header(ip.source, ip.destination, ip.protocol, len).fold()
}

#[inline(always)]
pub fn rewrite(frame: &Frame, ip: &Ipv4, packet: &Packet, to: &Endpoint, direction: Direction) {
    let from = &packet.key.near;
    let address = Sum::default().replace(from.address.0, to.address.0);
    let ttl = address.replace(ip.ttl.into(), u32::from(ip.ttl) - 1);
    frame.store(ETHERNET_LEN + IP_TTL, ip.ttl - 1);
    frame.store(ETHERNET_LEN + IP_CHECKSUM, ttl.apply(ip.checksum));
    let port = |sum: Sum| sum.replace(from.port.0.into(), to.port.0.into());
    // Each protocol has its own stores, because the verifier wants constant offsets.
    match from.protocol {
        TCP => store(frame, TCP, End::near(direction), to, port(address).apply(packet.checksum)),
        UDP => store(frame, UDP, End::near(direction), to, port(address).apply_udp(packet.checksum)),
        _ => {
            let checksum = port(Sum::default()).apply(packet.checksum);
            // This echo reply may be all zeros, for which only ones are right (RFC 1624 §3).
            let checksum = if checksum | to.port.0 == 0 { u16::MAX } else { checksum };
            store(frame, ICMP, End::near(direction), to, checksum);
        }
    }
}

#[inline(always)]
fn store(frame: &Frame, protocol: u8, end: End, to: &Endpoint, checksum: u16) {
    frame.store(ETHERNET_LEN + end.address(), to.address);
    frame.store(TRANSPORT + end.port(protocol), to.port);
    frame.store(TRANSPORT + End::checksum(protocol), checksum);
}
