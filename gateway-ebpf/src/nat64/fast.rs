//! NAT64 in XDP, for offloaded TCP and UDP flows: both translations in one pass.

use gateway_common::checksum::Sum;
use gateway_common::endpoint::{Endpoint, TCP, UDP};
use gateway_common::session::Direction;
use gateway_common::stand_in::Identity;

use super::{header, prefix};
use crate::kernel::{Bytes, Frame};
use crate::packet::{ETHER_TYPE_IPV4, ETHERNET_LEN, End, IPV4_LEN, Ipv4, Packet};
use crate::packet6::{ETHER_TYPE_IPV6, IPV6_LEN, Ipv6, MINIMUM_MTU};
use crate::xdp::Admitted;
use crate::{next_hop, stand_in, xdp};

const GROWTH: usize = IPV6_LEN - IPV4_LEN;

/// Reads a plain TCP or UDP packet between a host and the prefix, as the NAT would see it inside.
/// `direction` says which end is the host.
#[inline(always)]
pub fn read(
    bytes: &impl Bytes,
    (old, start): (&Ipv6, usize),
    direction: Direction,
    packet: &mut Packet,
) -> Option<()> {
    let outbound = direction == Direction::OUTBOUND;
    let (host, remote) =
        if outbound { (&old.source, &old.destination) } else { (&old.destination, &old.source) };
    let prefix = prefix().filter(|prefix| matches!(old.next_header, TCP | UDP) && prefix.contains(remote))?;
    let (host, remote) = (stand_in::of(&Identity::ipv6_host(*host))?, prefix.extract(remote));
    let (source, destination) = if outbound { (host, remote) } else { (remote, host) };
    let ip = Ipv4::new(source, destination, old.next_header, old.payload_len().checked_add(IPV4_LEN as u16)?);
    packet.parse(bytes, &ip, (start + GROWTH, start + IPV6_LEN), direction).ok()
}

#[inline(always)]
pub fn outbound(frame: &mut Frame, old: &Ipv6) -> Option<u32> {
    let (mut packet, mut to) = (Packet::default(), Endpoint::default());
    read(frame, (old, ETHERNET_LEN), Direction::OUTBOUND, &mut packet)?;
    let (protocol, len, remote) = (old.next_header, old.payload_len(), packet.key.remote_address);
    let covered = Sum::of_addresses(&old.source, &old.destination);
    let unfinished = covered.plus(len.to_be()).plus(u16::from(protocol).to_be()).fold();
    if packet.checksum == unfinished || packet.checksum == 0 {
        return None;
    }
    let nat = xdp::admit(&packet, &mut to)?;
    let route = next_hop::ipv4(&nat, frame, packet.key.near.address, remote, len + IPV4_LEN as u16)
        .filter(|route| route.index == nat.settings.wan_index)?;
    let mut ip = header::ipv4(old, (to.address, remote), protocol, len);
    ip.ttl -= 1;
    ip.seal();
    frame.move_start(GROWTH as i32)?;
    frame.store(ETHERNET_LEN - 2, ETHER_TYPE_IPV4);
    frame.store(ETHERNET_LEN, ip);
    let change = Sum::default().exchange(covered, header::covered_in_ipv4(&ip));
    set_transport(frame, ETHERNET_LEN + IPV4_LEN, &packet, &to, (End::Source, change));
    nat.meter(&packet);
    Some(xdp::send(&nat, frame, &route, Direction::OUTBOUND, frame.len()))
}

/// `to` is the flow's translation, whose address stands in for `host`.
#[inline(always)]
pub fn inbound(
    nat: &Admitted,
    frame: &mut Frame,
    (old, packet): (&Ipv4, &Packet),
    to: &Endpoint,
    host: &Identity,
) -> Option<u32> {
    let (len, received) = (old.total_len() - IPV4_LEN as u16, frame.len());
    let too_long = old.may_fragment() && usize::from(len) + IPV6_LEN > MINIMUM_MTU;
    if too_long || packet.checksum == 0 || !matches!(old.protocol, TCP | UDP) {
        return None;
    }
    let mut ip = Ipv6::default();
    (ip.source, ip.destination) = (prefix()?.embed(old.source), host.ipv6);
    ip.describe(old.type_of_service, len, old.protocol, old.ttl - 1);
    let route = next_hop::ipv6(nat, frame, (old.source, to.address), &ip)
        .filter(|route| route.index != nat.settings.wan_index)?;
    frame.move_start(-(GROWTH as i32))?;
    frame.store(ETHERNET_LEN - 2, ETHER_TYPE_IPV6);
    frame.store(ETHERNET_LEN, ip);
    let change =
        Sum::default().exchange(header::covered_in_ipv4(old), Sum::of_addresses(&ip.source, &ip.destination));
    set_transport(frame, ETHERNET_LEN + IPV6_LEN, packet, to, (End::Destination, change));
    nat.meter(packet);
    Some(xdp::send(nat, frame, &route, Direction::INBOUND, received))
}

#[inline(always)]
fn set_transport(frame: &Frame, transport: usize, packet: &Packet, to: &Endpoint, (end, change): (End, Sum)) {
    let change = change.replace(packet.key.near.port.0.into(), to.port.0.into());
    frame.store(transport + end.port(TCP), to.port);
    // Each protocol has its own store, because the verifier wants constant offsets.
    if to.protocol == TCP {
        frame.store(transport + End::checksum(TCP), change.apply(packet.checksum));
    } else {
        frame.store(transport + End::checksum(UDP), change.apply_udp(packet.checksum));
    }
}
