//! The firewall in XDP, for offloaded TCP and UDP flows.
//!
//! The programs' own stack frame is full. So each step has its own, and what they share is in a map.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::XdpContext;
use gateway_common::checksum::Sum;
use gateway_common::endpoint::{TCP, UDP};
use gateway_common::firewall6::Session;
use gateway_common::session::{Direction, Segment, TcpFlags};

use super::packet::Packet6;
use super::session::{self, SESSIONS};
use crate::kernel::{Bytes, Frame, Route, lookup, opaque, with_own};
use crate::maps::Nat;
use crate::packet::ETHERNET_LEN;
use crate::packet6::{ETHER_TYPE_IPV6, IPV6_LEN, Ipv6};
use crate::session::Verdict;
use crate::{next_hop, xdp};

const HOP_LIMIT: usize = ETHERNET_LEN + 7;
const TRANSPORT: usize = ETHERNET_LEN + IPV6_LEN;

#[repr(C)]
struct Transit {
    packet: Packet6,
    route: Route,
    len: u16,
    /// For the kernel.
    action: u32,
}

#[map(name = "transit6")]
static TRANSIT: PerCpuArray<Transit> = PerCpuArray::with_max_entries(1, 0);

/// Returns the action for a frame that it has forwarded.
#[inline(always)]
pub fn forward(context: *mut xdp_md, direction: Direction) -> Option<u32> {
    (Frame::new(XdpContext::new(context)).load::<u16>(ETHERNET_LEN - 2)? == ETHER_TYPE_IPV6).then_some(())?;
    with_own(
        &TRANSIT,
        0,
        #[inline(always)]
        |transit| {
            read(context, direction, transit)?;
            let session = lookup(&SESSIONS, &transit.packet.tuple).filter(|it| it.is_offloaded(direction))?;
            find_route(context, direction, session, transit)?;
            (session::judge(&Nat::get()?, &transit.packet, session, direction, 1) == Verdict::Live)
                .then_some(())?;
            send(context, direction, transit).map(|()| transit.action)
        },
    )
}

/// Else the compiler would pass the packet's bounds as 32-bit numbers, which the verifier takes for no pointers.
#[inline(always)]
fn frame(context: *mut xdp_md) -> Frame {
    Frame::new(XdpContext::new(opaque(context as u64) as *mut xdp_md))
}

/// `None` for a packet that XDP cannot carry.
#[inline(never)]
fn read(context: *mut xdp_md, direction: Direction, Transit { packet, len, .. }: &mut Transit) -> Option<()> {
    let frame = frame(context);
    let ip = frame.load::<Ipv6>(ETHERNET_LEN)?;
    let (protocol, payload) = (ip.next_header, ip.payload_len());
    (ip.is_valid() && ip.hop_limit > 1 && matches!(protocol, TCP | UDP)).then_some(())?;
    (packet.segment, *len) = (Segment::default(), payload.checked_add(IPV6_LEN as u16)?);
    packet.parse(&frame, &ip, (protocol, TRANSPORT, TRANSPORT + usize::from(payload)), direction)?;
    // A redirect would lose a local sender's request that a device finish the checksum.
    let addresses = Sum::of_addresses(&ip.source, &ip.destination);
    let unfinished = addresses.plus(payload.to_be()).plus(u16::from(protocol).to_be()).fold();
    (!packet.segment.any(TcpFlags::SYN) && packet.checksum != unfinished).then_some(())
}

#[inline(never)]
fn find_route(
    context: *mut xdp_md,
    direction: Direction,
    session: &Session,
    transit: &mut Transit,
) -> Option<()> {
    let nat = Nat::get().filter(|nat| nat.settings.disconnected == 0)?;
    let (outbound, [host, remote], tuple) =
        (direction == Direction::OUTBOUND, session.pair, &transit.packet.tuple);
    let (pair, source, destination) = if outbound {
        ((host, remote), &tuple.host, &tuple.remote)
    } else {
        ((remote, host), &tuple.remote, &tuple.host)
    };
    transit.route = next_hop::find(
        &nat,
        pair,
        transit.len,
        #[inline(always)]
        || frame(context).route6(source, destination, transit.len),
    )?;
    // A route that has turned to the other side is no longer this session's.
    ((transit.route.index == nat.settings.wan_index) == outbound).then_some(())
}

#[inline(never)]
fn send(context: *mut xdp_md, direction: Direction, transit: &mut Transit) -> Option<()> {
    let (nat, frame) = (Nat::get()?, frame(context));
    frame.store(HOP_LIMIT, frame.load::<u8>(HOP_LIMIT)? - 1);
    transit.action = xdp::send(&nat, &frame, &transit.route, direction, frame.len());
    Some(())
}
