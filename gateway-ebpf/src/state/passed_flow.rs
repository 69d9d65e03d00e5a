//! Which flows the firewall of a B4 or a border has passed, so that the fast path may carry them and conntrack may forget
//! them. Neither has sessions to say so.
//!
//! A flow that finds no room here stays on the slow path.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::passed_flow::{PassedFlow, Peer};
use gateway_common::session::{FlowKey, TcpFlags};
use gateway_common::sizes::Size;
use gateway_common::slots::Slot;

use super::usage;
use crate::base::context::Context;
use crate::base::kernel::{overwrite, size, table, zeroed};
use crate::base::slots::{Place, Slots};
use crate::base::table::{Insert, insert_new};
use crate::net::packet::Packet;

/// With the next map it is a [slot table](gateway_common::slots), though one that is made anew and not resized.
#[map(name = "passage_slots")]
static ARRAY: Array<Slot<FlowKey, PassedFlow>> = Array::pinned(1, BPF_F_MMAPABLE);

/// The name is that of layout 1.
#[map(name = "passages")]
static OVERFLOW: HashMap<FlowKey, PassedFlow> = table();

#[inline(always)]
fn slots() -> Slots<FlowKey, PassedFlow> {
    Slots { array: &ARRAY, overflow: &OVERFLOW, homes: size(Size::PassedFlowHomes) }
}

global_fn!(
    fn place_of(key: &FlowKey) -> Place {
        slots().find(key)
    }
);

#[inline(always)]
fn find(key: &FlowKey) -> Option<&'static PassedFlow> {
    slots().value(place_of(key), key)
}

/// The entry may have expired. Most are found without a call.
#[inline(always)]
pub fn find_quickly(key: &FlowKey) -> Option<&'static PassedFlow> {
    match slots().at_home(key) {
        Some(slot) => Some(&slot.value),
        None => find(key),
    }
}

global_fn!(
    /// The entry is all zeros. Nothing happens if there is no room, or if another CPU has been first.
    fn insert(key: &FlowKey) {
        let key = &{ *key };
        if slots().insert_in_array(key, zeroed(), Some(place_of)).is_none()
            && slots().announce_overflow(key)
            && (place_of(key).is_slot() || insert_new(&OVERFLOW, key, zeroed()) != Insert::Done)
        {
            slots().retract_overflow(key);
        }
    }
);

#[inline(always)]
fn live(cx: &Context, key: &FlowKey) -> Option<&'static PassedFlow> {
    find(key).filter(|flow| cx.now < flow.expires.get())
}

#[inline(always)]
pub fn is_live(cx: &Context, key: &FlowKey) -> bool {
    live(cx, key).is_some()
}

/// Whether the firewall has passed this direction of the packet's flow before.
#[inline(always)]
pub fn has_passed(cx: &Context, packet: &Packet) -> bool {
    !packet.segment.any(TcpFlags::SYN) && live(cx, &packet.key).is_some()
}

/// Whether the firewall has passed either direction.
#[inline(always)]
pub fn knows(cx: &Context, key: &FlowKey) -> bool {
    live(cx, key).is_some() || live(cx, &key.reversed(key.near)).is_some()
}

global_fn!(
    /// Removes an entry, and hands its counts to its host.
    pub fn remove(key: &FlowKey) -> bool {
        let key = &{ *key };
        let Some(flow) = find(key) else { return false };
        usage::take_over_direction(&flow.host(key), key.direction, &flow.traffic);
        slots().remove(key, place_of(key))
    }
);

/// For a packet that has passed the firewall. `twin` is the key of the flow's other direction.
#[inline(always)]
pub fn note(cx: &Context, packet: &Packet, peer: &Peer, twin: &FlowKey) {
    let known = find(&packet.key).map(|flow| flow.peer == *peer);
    if known != Some(true) {
        remove(&packet.key);
        insert(&packet.key);
    }
    let Some(flow) = find(&packet.key) else { return };
    // A new entry has expired, so the fast path does not read it before it is whole.
    if known != Some(true) {
        overwrite(&flow.peer, *peer);
    }
    if packet.segment.any(TcpFlags::SYN) {
        flow.stage.set(PassedFlow::OPENING);
    } else {
        flow.stage.raise(PassedFlow::OPEN);
        // The handshake has passed the other way too, and conntrack must not be left to see that half alone.
        if let Some(twin) = live(cx, twin).filter(|twin| twin.stage.get() == PassedFlow::OPENING) {
            twin.stage.set(PassedFlow::OPEN);
        }
    }
    flow.routing.set(cx.settings.routing);
    flow.recheck.set(cx.settings.rechecked_at);
    flow.next_hop.set(0);
    keep(cx, flow, packet);
}

#[inline(always)]
pub fn keep(cx: &Context, flow: &PassedFlow, packet: &Packet) {
    if packet.segment.any(TcpFlags::FIN | TcpFlags::RST) {
        flow.stage.set(PassedFlow::CLOSING);
    }
    let (protocol, stage) = (packet.key.near.protocol, flow.stage.get());
    let expires = cx.after(match stage {
        PassedFlow::CLOSING => cx.settings.tcp_closing_timeout,
        _ => cx.settings.timeout(protocol, stage == PassedFlow::OPEN),
    });
    if flow.expires.get() != expires {
        flow.expires.set(expires);
    }
}
