//! The firewall in XDP, for offloaded TCP and UDP flows.
//!
//! Each step has its own stack frame, and what the steps share is in a map, so the program's frame stays small.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::endpoint::{TCP, UDP};
use gateway_common::firewall6::Session;
use gateway_common::session::{Direction, Segment, TcpFlags};
use zerocopy::{FromBytes, IntoBytes};

use super::packet::Packet6;
use super::session::{self, SESSIONS};
use crate::base::context::Context;
use crate::base::kernel::{Bytes, ETHERNET_LEN, Route, Scratch, XdpBuffer, with_scratch};
use crate::base::table::Table;
use crate::fast::next_hop;
use crate::fast::send::{leads, send};
use crate::net::ipv6::{IPV6_LEN, Ipv6};
use crate::state::connection::Standing;

const HOP_LIMIT: usize = ETHERNET_LEN + 7;
const TRANSPORT: usize = ETHERNET_LEN + IPV6_LEN;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Transit {
    packet: Packet6,
    route: Route,
    len: u16,
    padding: u16,
    /// The XDP action.
    action: u32,
}

#[map(name = "transit6")]
static TRANSIT: PerCpuArray<Scratch<Transit>> = PerCpuArray::with_max_entries(1, 0);

/// Returns the action for an IPv6 frame that it has forwarded.
#[inline(always)]
pub fn forward(buffer: XdpBuffer, direction: Direction) -> Option<u32> {
    with_scratch(
        &TRANSIT,
        #[inline(always)]
        |transit| {
            read(buffer, direction, transit)?;
            let session = SESSIONS.get(&transit.packet.tuple).filter(|it| it.is_offloaded(direction))?;
            find_route(buffer, direction, session, transit)?;
            (session::judge(&Context::get()?, &transit.packet, session, direction, 1) == Standing::Live)
                .then_some(())?;
            transmit(buffer, direction, transit).map(|()| transit.action)
        },
    )
}

/// `None` for a packet that XDP cannot carry.
#[inline(never)]
fn read(buffer: XdpBuffer, direction: Direction, Transit { packet, len, .. }: &mut Transit) -> Option<()> {
    let frame = buffer.frame_in_callee();
    let ip = frame.load::<Ipv6>(ETHERNET_LEN)?;
    let (protocol, payload) = (ip.next_header, ip.payload_len());
    (ip.is_valid() && ip.hop_limit > 1 && matches!(protocol, TCP | UDP)).then_some(())?;
    (packet.segment, *len) = (Segment::default(), payload.checked_add(IPV6_LEN as u16)?);
    packet.parse(&frame, &ip, (protocol, TRANSPORT, TRANSPORT + usize::from(payload)), direction)?;
    // A redirect would lose a local sender's request that a device finish the checksum.
    let unfinished = ip.pseudo_header(protocol).fold();
    (!packet.segment.any(TcpFlags::SYN) && packet.checksum != unfinished).then_some(())
}

#[inline(never)]
fn find_route(
    buffer: XdpBuffer,
    direction: Direction,
    session: &Session,
    transit: &mut Transit,
) -> Option<()> {
    let cx = Context::get().filter(|cx| cx.is_connected())?;
    let (tuple, [outbound, inbound]) = (&transit.packet.tuple, &session.next_hops);
    let (name, source, destination) = if direction == Direction::OUTBOUND {
        (outbound, &tuple.host, &tuple.remote)
    } else {
        (inbound, &tuple.remote, &tuple.host)
    };
    transit.route = next_hop::find(
        &cx,
        name,
        transit.len,
        #[inline(always)]
        |len| buffer.frame_in_callee().route6(source, destination, len),
    )?;
    leads(&cx, &transit.route, direction).then_some(())
}

#[inline(never)]
fn transmit(buffer: XdpBuffer, direction: Direction, transit: &mut Transit) -> Option<()> {
    let (cx, frame) = (Context::get()?, buffer.frame_in_callee());
    frame.store(HOP_LIMIT, frame.load::<u8>(HOP_LIMIT)? - 1);
    transit.action = send(&cx, &frame, &transit.route, direction, frame.len());
    Some(())
}
