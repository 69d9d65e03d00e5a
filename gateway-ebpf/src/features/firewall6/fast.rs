//! The firewall on the fast path, for offloaded TCP and UDP flows.
//!
//! The packet's key lies in a map, so that the program's frame stays small.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::endpoint::{Address, TCP, UDP};
use gateway_common::firewall6::Session;
use gateway_common::session::{Direction, Segment, TcpFlags};

use super::annex;
use super::packet::Packet6;
use super::session::{self, SESSIONS};
use crate::base::context::Context;
use crate::base::kernel::{
    Bytes, ETHER_TYPE_IPV6, Frame, Route, Scratch, Selector, add_traffic, with_scratch,
};
use crate::base::table::Table;
use crate::fast::path::Path;
use crate::fast::send::leads;
use crate::fast::tally::count;
use crate::fast::{admit, next_hop};
use crate::net::ipv6::{IPV6_LEN, Ipv6};
use crate::state::connection::Standing;

const PAYLOAD_LEN: usize = 4;
const HOP_LIMIT: usize = 7;

#[map(name = "transit6")]
static TRANSIT: PerCpuArray<Scratch<Packet6>> = PerCpuArray::with_max_entries(1, 0);

/// Returns the hook's action for an IPv6 packet that it has forwarded.
#[inline(always)]
pub fn forward<P: Path>(frame: &Frame<P>, direction: Direction) -> Option<u32> {
    send(frame, &admit(frame, direction)?, direction)
}

#[inline(always)]
fn admit<P: Path>(frame: &Frame<P>, direction: Direction) -> Option<Route> {
    with_scratch(
        &TRANSIT,
        #[inline(always)]
        |packet| {
            let len = read(frame, direction, packet)?;
            let session = SESSIONS.get(&packet.tuple).filter(|it| it.is_offloaded(direction))?;
            let cx = admit::context(frame)?;
            let traffic = annex::if_passed(&cx, &packet.tuple, direction)?.traffic.of(direction);
            let route = find_route(&cx, frame, direction, (session, packet), len)?;
            let segments = frame.buffer.segments() as u32;
            (session::judge(&cx, packet, session, direction, segments) == Standing::Live).then_some(())?;
            let payload_len = frame.load(PAYLOAD_LEN).map_or(0, u16::from_be);
            add_traffic(traffic, segments.into(), IPV6_LEN as u64 + u64::from(payload_len));
            Some(route)
        },
    )
}

/// Returns the length of the packet on the wire, or of its longest segment.
#[inline(always)]
fn read<P: Path>(frame: &Frame<P>, direction: Direction, packet: &mut Packet6) -> Option<u16> {
    let ip = frame.load::<Ipv6>(0)?;
    let (protocol, payload) = (ip.next_header, ip.payload_len());
    (ip.is_valid() && ip.hop_limit > 1 && matches!(protocol, TCP | UDP)).then_some(())?;
    packet.segment = Segment::default();
    packet.parse(frame, &ip, (protocol, IPV6_LEN, IPV6_LEN + usize::from(payload)), direction)?;
    let is_plain = !packet.segment.any(TcpFlags::SYN)
        && P::takes_checksum(
            frame,
            packet.checksum,
            #[inline(always)]
            || ip.pseudo_header(protocol),
        );
    is_plain.then_some(())?;
    P::longest_segment(frame, IPV6_LEN, protocol, payload).checked_add(IPV6_LEN as u16)
}

#[inline(always)]
fn find_route<P: Path>(
    cx: &Context,
    frame: &Frame<P>,
    direction: Direction,
    (session, Packet6 { tuple, .. }): (&Session, &Packet6),
    len: u16,
) -> Option<Route> {
    let [outbound, inbound] = &session.next_hops;
    let (name, source, destination, ports) = if direction == Direction::OUTBOUND {
        (outbound, &tuple.host, &tuple.remote, [tuple.host_port, tuple.remote_port])
    } else {
        (inbound, &tuple.remote, &tuple.host, [tuple.remote_port, tuple.host_port])
    };
    next_hop::ipv6(
        cx,
        frame,
        name,
        (source, destination, || Selector { protocol: tuple.protocol, ports }),
        len,
    )
    .filter(|route| leads(cx, frame, route, tuple.protocol, (direction, &Address::UNSPECIFIED)))
}

#[inline(always)]
fn send<P: Path>(frame: &Frame<P>, route: &Route, direction: Direction) -> Option<u32> {
    let (cx, hop_limit) = (Context::get()?, frame.load::<u8>(HOP_LIMIT)?);
    count(&cx, frame, direction, (frame.buffer.segments(), 0));
    P::set_hop_limit(frame, HOP_LIMIT, hop_limit.wrapping_sub(1));
    Some(P::transmit(frame, &cx, route, ETHER_TYPE_IPV6))
}
