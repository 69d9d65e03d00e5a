//! Both ends of the tunnel in XDP, for offloaded flows. The AFTR translates in the same pass.

use gateway_common::checksum::Sum;
use gateway_common::dslite::{AFTR, B4, HOP_LIMIT, IPV4_IN_IPV6};
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::ipv6::Address6;
use gateway_common::session::Direction;
use gateway_common::settings::Features;
use gateway_common::stand_in::Identity;

use super::{b4, ends, passage, tunnel};
use crate::kernel::{Bytes, Frame, Route, is_on};
use crate::maps::Nat;
use crate::packet::{ETHER_TYPE_IPV4, ETHERNET_LEN, IP_CHECKSUM, IP_TTL, IPV4_LEN, Ipv4, Packet};
use crate::packet6::{DESTINATION_OPTIONS, ETHER_TYPE_IPV6, IPV6_LEN, Ipv6};
use crate::xdp::Admitted;
use crate::{next_hop, stand_in, xdp};

const PAYLOAD: usize = ETHERNET_LEN + IPV6_LEN;
/// The start of a header that holds only the tunnel encapsulation limit (RFC 2473 §5.1).
const ENCAPSULATION_LIMIT: [u8; 4] = [IPV4_IN_IPV6, 0, 4, 1];
const ENCAPSULATION_LIMIT_LEN: usize = 8;

/// Whether an IPv6 packet that travels in `direction` is for the local end of a tunnel.
#[inline(always)]
pub fn is_for_exit(frame: &Frame, direction: Direction) -> bool {
    is_on(if direction == Direction::OUTBOUND { Features::AFTR } else { Features::B4 })
        && frame.load(ETHERNET_LEN + super::DESTINATION).is_some_and(|to| super::is_local_end(&to))
}

/// Outbound at the AFTR, inbound at the B4.
#[inline(always)]
pub fn decapsulate(frame: &mut Frame, direction: Direction) -> Option<u32> {
    let outer = frame.load::<Ipv6>(ETHERNET_LEN).filter(Ipv6::is_valid)?;
    let (mut ip, mut packet) = (Ipv4::default(), Packet::default());
    // Each offset has its own read, because the verifier wants constant ones.
    let extension = match outer.next_header {
        IPV4_IN_IPV6 => read(frame, PAYLOAD, direction, &mut ip, &mut packet).map(|()| 0)?,
        DESTINATION_OPTIONS if frame.load(PAYLOAD) == Some(u32::from_ne_bytes(ENCAPSULATION_LIMIT)) => {
            read(frame, PAYLOAD + ENCAPSULATION_LIMIT_LEN, direction, &mut ip, &mut packet)?;
            ENCAPSULATION_LIMIT_LEN
        }
        _ => return None,
    };
    let filled = usize::from(outer.payload_len()) == extension + usize::from(ip.total_len());
    (filled && tunnel::inherit_class(&outer, &mut ip)).then_some(())?;
    let (outbound, received, mut to) = (direction == Direction::OUTBOUND, frame.len(), Endpoint::default());
    let (nat, source) = if outbound {
        let host = stand_in::of(&Identity::tunnelled_host(outer.source, ip.source))?;
        packet.key.near.address = host;
        (xdp::admit(&packet, &mut to)?, host)
    } else {
        b4::aftr().filter(|aftr| **aftr == outer.source)?;
        (Admitted::untranslated(passage::admit(&packet)?), ip.source)
    };
    let route = next_hop::ipv4(&nat, frame, source, ip.destination, ip.total_len())
        .filter(|route| (route.index == nat.settings.wan_index) == outbound)?;
    frame.move_start((IPV6_LEN + extension) as i32)?;
    frame.store(ETHERNET_LEN - 2, ETHER_TYPE_IPV4);
    frame.store(ETHERNET_LEN, ip);
    nat.meter(&packet);
    if outbound {
        packet.key.near.address = ip.source;
        xdp::rewrite(frame, &ip, &packet, &to, direction);
    } else {
        count_hop(frame, ETHERNET_LEN, &ip);
    }
    Some(xdp::send(&nat, frame, &route, direction, if outbound { frame.len() } else { received }))
}

#[inline(always)]
fn read(frame: &Frame, start: usize, direction: Direction, ip: &mut Ipv4, packet: &mut Packet) -> Option<()> {
    (frame.load_into(start, ip) && !ip.has_options() && !ip.is_fragment() && ip.ttl > 1).then_some(())?;
    packet.parse(frame, ip, (start, start + IPV4_LEN), direction).ok()?;
    (!xdp::is_checksum_unfinished(ip, packet)).then_some(())
}

/// Outbound at the B4.
#[inline(always)]
pub fn to_aftr(frame: &mut Frame, ip: &Ipv4, packet: &Packet) -> Option<u32> {
    let (nat, mut outer) = (passage::admit(packet)?, Ipv6::default());
    let route = aim(&nat, frame, ip, ((B4.into(), AFTR.into()), b4::aftr()?), &mut outer)
        .filter(|route| route.index == nat.settings.wan_index)?;
    prepend(frame, &outer)?;
    count_hop(frame, PAYLOAD, ip);
    Some(xdp::send(&nat, frame, &route, Direction::OUTBOUND, frame.len()))
}

/// Inbound at the AFTR. `to` is the flow's translation, whose address stands in for `host`.
#[inline(always)]
pub fn to_b4(
    nat: &Admitted,
    frame: &mut Frame,
    (ip, packet): (&Ipv4, &Packet),
    to: &Endpoint,
    host: &Identity,
) -> Option<u32> {
    let (received, mut outer) = (frame.len(), Ipv6::default());
    let route = aim(nat, frame, ip, ((AFTR.into(), to.address), &host.ipv6), &mut outer)
        .filter(|route| route.index != nat.settings.wan_index)?;
    prepend(frame, &outer)?;
    nat.meter(packet);
    let to = Endpoint::new(to.protocol, host.inner, to.port);
    xdp::rewrite(&frame.behind(IPV6_LEN), ip, packet, &to, Direction::INBOUND);
    Some(xdp::send(nat, frame, &route, Direction::INBOUND, received))
}

/// Fills in the outer header, and finds its route. `pair` names that in the cache of next hops.
#[inline(always)]
fn aim(
    nat: &Nat,
    frame: &Frame,
    ip: &Ipv4,
    (pair, peer): ((Address, Address), &Address6),
    outer: &mut Ipv6,
) -> Option<Route> {
    (outer.source, outer.destination) = (ends()?.local, *peer);
    outer.describe(ip.type_of_service, ip.total_len(), IPV4_IN_IPV6, HOP_LIMIT);
    next_hop::ipv6(nat, frame, pair, outer)
}

#[inline(always)]
fn prepend(frame: &mut Frame, outer: &Ipv6) -> Option<()> {
    frame.move_start(-(IPV6_LEN as i32))?;
    frame.store(ETHERNET_LEN - 2, ETHER_TYPE_IPV6);
    frame.store(ETHERNET_LEN, *outer);
    Some(())
}

#[inline(always)]
fn count_hop(frame: &Frame, start: usize, ip: &Ipv4) {
    let change = Sum::default().replace(ip.ttl.into(), u32::from(ip.ttl) - 1);
    frame.store(start + IP_TTL, ip.ttl - 1);
    frame.store(start + IP_CHECKSUM, change.apply(ip.checksum));
}
