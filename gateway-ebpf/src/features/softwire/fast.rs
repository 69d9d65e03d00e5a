//! Both ends of the tunnel in XDP, for offloaded flows. The AFTR translates in the same pass.

use gateway_common::dslite::{HOP_LIMIT, IPV4_IN_IPV6, class_at_exit};
use gateway_common::endpoint::Endpoint;
use gateway_common::ipv6::Address6;
use gateway_common::session::Direction;
use gateway_common::stand_in::Identity;

use super::ends::{aftr, ends};
use super::passed_flow;
use crate::base::kernel::{Bytes, ETHER_TYPE, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, ETHERNET_LEN, Frame, Route};
use crate::fast::admit::{self, Admitted};
use crate::fast::next_hop;
use crate::fast::rewrite::{count_hop, rewrite};
use crate::fast::send::{leads, send};
use crate::net::ipv4::Ipv4;
use crate::net::ipv6::{DESTINATION_OPTIONS, IPV6_LEN, Ipv6};
use crate::net::packet::Packet;
use crate::state::stand_in;

const PAYLOAD: usize = ETHERNET_LEN + IPV6_LEN;
/// The start of a header that holds only the tunnel encapsulation limit (RFC 2473 §5.1).
const ENCAPSULATION_LIMIT: [u8; 4] = [IPV4_IN_IPV6, 0, 4, 1];
const ENCAPSULATION_LIMIT_LEN: usize = 8;

/// Outbound at the AFTR, inbound at the B4.
#[inline(always)]
pub fn decapsulate(frame: &mut Frame, direction: Direction) -> Option<u32> {
    let outer = frame.load::<Ipv6>(ETHERNET_LEN).filter(Ipv6::is_valid)?;
    let (mut ip, mut packet) = (Ipv4::default(), Packet::default());
    // Each offset has its own read, because the verifier wants constant ones.
    let extension = match outer.next_header {
        IPV4_IN_IPV6 => admit::read(frame, PAYLOAD, direction, &mut ip, &mut packet).map(|()| 0)?,
        DESTINATION_OPTIONS if frame.load(PAYLOAD) == Some(u32::from_ne_bytes(ENCAPSULATION_LIMIT)) => {
            admit::read(frame, PAYLOAD + ENCAPSULATION_LIMIT_LEN, direction, &mut ip, &mut packet)?;
            ENCAPSULATION_LIMIT_LEN
        }
        _ => return None,
    };
    let filled = usize::from(outer.payload_len()) == extension + usize::from(ip.total_len());
    let class = class_at_exit(outer.traffic_class(), ip.type_of_service).filter(|_| filled)?;
    let (outbound, received, mut to) = (direction == Direction::OUTBOUND, frame.len(), Endpoint::default());
    let (cx, source) = if outbound {
        let host = stand_in::of(&Identity::tunnelled_host(outer.source, ip.source))?;
        packet.key.near.address = host;
        (admit::admit(&packet, &mut to)?, host)
    } else {
        aftr().filter(|aftr| **aftr == outer.source)?;
        (passed_flow::admit(&packet)?, ip.source)
    };
    let route = next_hop::ipv4(&cx, frame, cx.next_hop, (source, ip.destination), ip.total_len())
        .filter(|route| leads(&cx, route, direction))?;
    frame.move_start((IPV6_LEN + extension) as i32)?;
    frame.store(ETHER_TYPE, ETHER_TYPE_IPV4);
    // The header is read again, because keeping it across the calls above would take stack.
    let mut ip = frame.load::<Ipv4>(ETHERNET_LEN).unwrap_or_default();
    ip.set_class(class);
    frame.store(ETHERNET_LEN, ip);
    cx.meter(&packet);
    if outbound {
        packet.key.near.address = ip.source;
        rewrite(frame, &ip, &packet, &to, direction);
    } else {
        count_hop(frame, ETHERNET_LEN, &ip);
    }
    Some(send(&cx, frame, &route, direction, if outbound { frame.len() } else { received }))
}

/// Outbound at the B4.
#[inline(always)]
pub fn to_aftr(frame: &mut Frame, ip: &Ipv4, packet: &Packet) -> Option<u32> {
    let (cx, mut outer) = (passed_flow::admit(packet)?, Ipv6::default());
    let route =
        aim(&cx, frame, ip, aftr()?, &mut outer).filter(|route| leads(&cx, route, Direction::OUTBOUND))?;
    prepend(frame, &outer)?;
    count_hop(frame, PAYLOAD, ip);
    Some(send(&cx, frame, &route, Direction::OUTBOUND, frame.len()))
}

/// Inbound at the AFTR. `to` is the flow's translation, whose address stands in for `host`.
#[inline(always)]
pub fn to_b4(
    cx: &Admitted,
    frame: &mut Frame,
    (ip, packet): (&Ipv4, &Packet),
    to: &Endpoint,
    host: &Identity,
) -> Option<u32> {
    let (received, mut outer) = (frame.len(), Ipv6::default());
    let route =
        aim(cx, frame, ip, &host.ipv6, &mut outer).filter(|route| leads(cx, route, Direction::INBOUND))?;
    prepend(frame, &outer)?;
    cx.meter(packet);
    let to = Endpoint::new(to.protocol, host.inner, to.port);
    rewrite(&frame.behind(IPV6_LEN), ip, packet, &to, Direction::INBOUND);
    Some(send(cx, frame, &route, Direction::INBOUND, received))
}

/// Fills in the outer header, and finds its route.
#[inline(always)]
fn aim(cx: &Admitted, frame: &Frame, ip: &Ipv4, peer: &Address6, outer: &mut Ipv6) -> Option<Route> {
    (outer.source, outer.destination) = (ends()?.local, *peer);
    outer.describe(ip.type_of_service, ip.total_len(), IPV4_IN_IPV6, HOP_LIMIT);
    next_hop::ipv6(cx, frame, cx.next_hop, outer)
}

#[inline(always)]
fn prepend(frame: &mut Frame, outer: &Ipv6) -> Option<()> {
    frame.move_start(-(IPV6_LEN as i32))?;
    frame.store(ETHER_TYPE, ETHER_TYPE_IPV6);
    frame.store(ETHERNET_LEN, *outer);
    Some(())
}
