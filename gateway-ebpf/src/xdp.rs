//! The fast path. It forwards flows that TC has offloaded, and passes all else up untouched.

use gateway_common::checksum::Sum;
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Endpoint, ICMP, TCP, UDP};
use gateway_common::session::{Direction, State, TcpFlags};

use crate::kernel::{Bytes, Frame, lookup};
use crate::maps::{FLOWS, Nat};
use crate::packet::{ETHER_TYPE_IPV4, ETHERNET_LEN, Fields, IP_CHECKSUM, IP_TTL, IPV4_LEN, Ipv4, Packet};
use crate::session::{self, Verdict};
use crate::{next_hop, shortcut};

const TRANSPORT: usize = ETHERNET_LEN + IPV4_LEN;

/// Returns the action for a frame that it has translated.
#[inline(always)]
pub fn forward(frame: &Frame, direction: Direction) -> Option<u32> {
    if frame.load::<u16>(ETHERNET_LEN - 2)? != ETHER_TYPE_IPV4 {
        return None;
    }
    let ip = Ipv4::parse(frame, ETHERNET_LEN).ok().filter(|ip| ip.obstacle().is_none() && ip.ttl > 1)?;
    let mut packet = Packet::default();
    packet.parse(frame, &ip, (ETHERNET_LEN, TRANSPORT), direction).ok()?;
    if packet.flags.any(TcpFlags::SYN) || is_checksum_unfinished(&ip, &packet) {
        return None;
    }
    let nat = Nat::get()?;
    if nat.settings.disconnected != 0 {
        return None;
    }
    let mut to = Endpoint::default();
    if packet.flags.any(TcpFlags::FIN | TcpFlags::RST) || !shortcut::find(&nat, &packet.key, &mut to) {
        let flow = lookup(&FLOWS, &packet.key).filter(|flow| flow.state().has(State::OFFLOADED))?;
        if session::judge(&nat, &packet.key, flow, packet.flags) != Verdict::Live {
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
    let updated = |sum: Sum| sum.replace(from.port.0.into(), to.port.0.into()).apply(packet.checksum);
    // Each protocol has its own stores, because the verifier wants constant offsets.
    match from.protocol {
        TCP => store(frame, Fields::of(TCP, direction), to, updated(address)),
        UDP => {
            // Zero means no checksum and stays so; a computed zero is sent as ones (RFC 768).
            let checksum = match (packet.checksum, updated(address)) {
                (0, _) => 0,
                (_, 0) => 0xffff,
                (_, checksum) => checksum,
            };
            store(frame, Fields::of(UDP, direction), to, checksum);
        }
        _ => store(frame, Fields::of(ICMP, direction), to, updated(Sum::default())),
    }
}

#[inline(always)]
fn store(frame: &Frame, fields: Fields, to: &Endpoint, checksum: u16) {
    frame.store(ETHERNET_LEN + fields.address, to.address);
    frame.store(TRANSPORT + fields.port, to.port);
    frame.store(TRANSPORT + fields.checksum, checksum);
}
