//! The fast path. It forwards flows that TC has offloaded, and passes all else up untouched.

use gateway_common::checksum::Sum;
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Endpoint, ICMP, TCP, UDP};
use gateway_common::session::{Direction, State, TcpFlags};

use crate::kernel::{Bytes, Frame, lookup};
use crate::maps::{FLOWS, Nat};
use crate::packet::{ETHER_TYPE_IPV4, ETHERNET_LEN, End, IP_CHECKSUM, IP_TTL, IPV4_LEN, Ipv4, Packet};
use crate::session::{self, Verdict};
use crate::{next_hop, shortcut};

const TRANSPORT: usize = ETHERNET_LEN + IPV4_LEN;

/// Returns the action for a frame that it has translated.
#[inline(always)]
pub fn forward(frame: &Frame, direction: Direction) -> Option<u32> {
    if frame.load::<u16>(ETHERNET_LEN - 2)? != ETHER_TYPE_IPV4 {
        return None;
    }
    let ip =
        frame.load::<Ipv4>(ETHERNET_LEN).filter(|ip| !ip.has_options() && !ip.is_fragment() && ip.ttl > 1)?;
    let mut packet = Packet::default();
    packet.parse(frame, &ip, (ETHERNET_LEN, TRANSPORT), direction).ok()?;
    if packet.segment.any(TcpFlags::SYN) || is_checksum_unfinished(&ip, &packet) {
        return None;
    }
    let nat = Nat::get()?;
    if nat.settings.disconnected != 0 {
        return None;
    }
    let mut to = Endpoint::default();
    if packet.segment.any(TcpFlags::FIN | TcpFlags::RST) || !shortcut::find(&nat, &packet.key, &mut to) {
        let flow = lookup(&FLOWS, &packet.key).filter(|flow| flow.state().has(State::OFFLOADED))?;
        if session::judge(&nat, &packet.key, flow, packet.segment) != Verdict::Live {
            return None;
        }
        shortcut::remember(&nat, &packet.key, flow);
        to = flow.translated(&packet.key);
    }
    let outbound = direction == Direction::OUTBOUND;
    let destination = if outbound { ip.destination } else { to.address };
    let route = next_hop::find(&nat, frame, ip.source, destination, ip.total_len())?;
    // A route that has turned to the other side is no longer this session's.
    if (route.index == nat.settings.wan_index) != outbound {
        return None;
    }
    rewrite(frame, &ip, &packet, &to, direction);
    frame.store(0, route.macs);
    nat.count(Counter::TranslatedByXdp, 1);
    nat.count(if outbound { Counter::PacketsSent } else { Counter::PacketsReceived }, 1);
    nat.count(if outbound { Counter::BytesSent } else { Counter::BytesReceived }, frame.len() as u64);
    Some(frame.redirect(route.index))
}

/// A sender on this machine leaves only the pseudo-header's sum, for a device to finish. A redirect would
/// lose that request. A finished checksum that happens to look the same merely takes the TC path.
#[inline(always)]
fn is_checksum_unfinished(ip: &Ipv4, packet: &Packet) -> bool {
    let len = ip.total_len().wrapping_sub(IPV4_LEN as u16);
    packet.checksum == Sum::pseudo_header(ip.source, ip.destination, ip.protocol, len).fold()
}

#[inline(always)]
fn rewrite(frame: &Frame, ip: &Ipv4, packet: &Packet, to: &Endpoint, direction: Direction) {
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
        _ => store(frame, ICMP, End::near(direction), to, port(Sum::default()).apply(packet.checksum)),
    }
}

#[inline(always)]
fn store(frame: &Frame, protocol: u8, end: End, to: &Endpoint, checksum: u16) {
    frame.store(ETHERNET_LEN + end.address(), to.address);
    frame.store(TRANSPORT + end.port(protocol), to.port);
    frame.store(TRANSPORT + End::checksum(protocol), checksum);
}
