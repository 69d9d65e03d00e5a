//! Decides whether the fast path may carry a packet.

use core::ops::Deref;

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::Shared;
use gateway_common::checksum::Sum;
use gateway_common::endpoint::Endpoint;
use gateway_common::passed_flow::PassedFlow;
use gateway_common::session::{Direction, FlowKey, State, TcpFlags, Traffic};

use super::path::Path;
use super::tally;
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Frame, own_element};
use crate::base::maps::{FLOWS, flows};
use crate::base::slots::Place;
use crate::base::table::Table;
use crate::net::ipv4::{IPV4_LEN, Ipv4};
use crate::net::packet::{Packet, Parsed};
use crate::state::connection::Standing;
use crate::state::{passed_flow, prefetch, review};

/// Reads an IPv4 packet, if it is an ordinary one: whole, without options, and of some flow.
///
/// Later steps read the header again, because each field that is kept across a call takes a word of stack.
#[inline(always)]
pub fn read<P: Path>(frame: &Frame<P>, direction: Direction, packet: &mut Packet) -> Option<()> {
    let ip = &frame.load::<Ipv4>(0).filter(|ip| !ip.has_options() && !ip.is_fragment() && ip.ttl > 1)?;
    (packet.parse(frame, ip, (0, IPV4_LEN), direction) == Ok(Parsed::Flow)).then_some(())?;
    let len = ip.total_len().wrapping_sub(IPV4_LEN as u16);
    P::takes_checksum(
        frame,
        packet.checksum,
        #[inline(always)]
        || Sum::pseudo_header(ip.source, ip.destination, ip.protocol, len),
    )
    .then_some(())
}

/// A packet that the fast path may carry, if it finds a route.
pub struct Admitted {
    cx: Context,
    /// Where the packet is counted once it is sent.
    traffic: &'static Traffic,
    /// Where its flow keeps the name of its [next hop](super::next_hop).
    pub next_hop: &'static Shared<u32>,
}

impl Admitted {
    /// Counts the packet as [`tally::count`] does, and for its flow. An atomic addition would stall the CPU until the
    /// slot has come from memory. One direction of a flow arrives on one CPU as a rule, and otherwise a count may be lost.
    #[inline(always)]
    pub fn count_packet<P: Path>(&self, frame: &Frame<P>, packet: &Packet, (segments, growth): (u64, isize)) {
        tally::count(self, frame, packet.key.direction, (segments, growth));
        if packet.key.is_outbound() {
            frame.buffer.name_host(self, packet.key.near.address);
        }
        let Traffic { packets, bytes } = self.traffic;
        packets.set(packets.get().wrapping_add(segments));
        bytes.set(bytes.get().wrapping_add(packet.len.into()));
    }
}

impl Deref for Admitted {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.cx
    }
}

/// A flow in the overflow has no place for the name of its next hop. It is lent this one, and asks each time.
#[map(name = "spare_name")]
static SPARE_NAME: PerCpuArray<Shared<u32>> = PerCpuArray::with_max_entries(1, 0);

/// The context, unless the fast path may carry nothing by this frame's entry for now.
#[inline(always)]
pub fn context<P: Path>(frame: &Frame<P>) -> Option<Context> {
    let cx = Context::get()?;
    (cx.is_connected() && P::may_carry(frame, &cx)).then_some(cx)
}

/// Sets `to` to the packet's translation, if the fast path may carry it.
#[inline(always)]
pub fn admit<P: Path>(frame: &Frame<P>, packet: &Packet, to: &mut Endpoint) -> Option<Admitted> {
    if packet.segment.any(TcpFlags::SYN) {
        return None;
    }
    let key = &packet.key;
    FLOWS.fetch(key);
    let prefetches = P::IS_XDP && key.is_outbound();
    if prefetches {
        prefetch::if_expected(key);
    }
    let table = flows::maps();
    let (flow, next_hop) = match table.at_home(key) {
        Some(slot) => (&slot.value, &slot.next_hop),
        None => {
            let place = flows::find(key);
            match table.slot(place) {
                Some(slot) => (&slot.value, &slot.next_hop),
                None if prefetches && place == Place::ABSENT => {
                    prefetch::expect_another();
                    return None;
                }
                None => (table.value(place, key)?, own_element(&SPARE_NAME, 0).inspect(|name| name.set(0))?),
            }
        }
    };
    let cx = context(frame)?;
    flow.state().has(State::OFFLOADED).then_some(())?;
    if !review::passes(&cx, key, flow, packet.segment) {
        (review::review(&cx, key, flow, packet.segment) == Standing::Live).then_some(())?;
        // The review may have withdrawn the flow for a recheck.
        flow.state().has(State::OFFLOADED).then_some(())?;
        // A route can change unreported, as when it learns a smaller MTU.
        next_hop.set(0);
    }
    *to = flow.translated(key);
    Some(Admitted { cx, traffic: &flow.traffic, next_hop })
}

/// The same for a flow that has no session. `enters_detour` says that the kernel routes such a packet into the detour.
#[inline(always)]
pub fn passed<P: Path>(
    frame: &Frame<P>,
    packet: &Packet,
    enters_detour: bool,
) -> Option<(Admitted, &'static PassedFlow)> {
    // The lookup comes first, so that the CPU fetches the context while it waits for the entry.
    let flow = passed_flow::find_quickly(&packet.key).filter(|_| !packet.segment.any(TcpFlags::SYN))?;
    let cx = context(frame)?;
    (cx.now < flow.expires.get() && flow.stage.get() != PassedFlow::OPENING).then_some(())?;
    (flow.recheck.get() == cx.settings.rechecked_at).then_some(())?;
    if flow.routing.get() != cx.settings.routing {
        // A packet that is passed up lies far out of conntrack's window, but only the kernel can route by a mark. Any
        // other route is looked up later in any case.
        (!cx.heeds_marks() && (!enters_detour || is_routed_into_detour(&cx, frame, packet))).then_some(())?;
        flow.routing.set(cx.settings.routing);
    }
    passed_flow::keep(&cx, flow, packet);
    Some((Admitted { cx, traffic: &flow.traffic, next_hop: &flow.next_hop }, flow))
}

#[inline(always)]
pub fn is_routed_into_detour<P: Path>(cx: &Context, frame: &Frame<P>, packet: &Packet) -> bool {
    let FlowKey { near, remote_address, direction, .. } = &packet.key;
    let ends = if packet.key.is_outbound() {
        (near.address, *remote_address)
    } else {
        (*remote_address, near.address)
    };
    frame.is_routed_into(cx.settings.detour, ends, packet.selector(*direction, &near.port))
}
