//! Which flows a B4's firewall has passed, so that the fast path may carry them and conntrack may forget them.
//! A B4 has no sessions to say so.
//!
//! A flow that finds no room here stays on the slow path.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::dslite::PassedFlow;
use gateway_common::session::{Direction, FlowKey, TcpFlags};

use crate::base::context::Context;
use crate::base::kernel::{Frame, Skb, lookup, table};
use crate::fast::admit::{self, Admitted};
use crate::fast::path::Path;
use crate::net::ipv4::Headers;
use crate::net::packet::Packet;
use crate::net::trace::{self, Decision};

/// The name is that of layout 1.
#[map(name = "passages")]
static PASSED_FLOWS: HashMap<FlowKey, PassedFlow> = table();

#[inline(always)]
fn live(cx: &Context, key: &FlowKey) -> Option<&'static PassedFlow> {
    lookup(&PASSED_FLOWS, key).filter(|flow| cx.now < flow.expires.get())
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

/// Whether the fast path may carry the packet.
#[inline(always)]
pub fn admit<P: Path>(frame: &Frame<P>, packet: &Packet) -> Option<Admitted> {
    let cx = admit::context(frame).filter(|_| !packet.segment.any(TcpFlags::SYN))?;
    let flow = live(&cx, &packet.key).filter(|it| it.stage.get() != PassedFlow::OPENING)?;
    (flow.recheck.get() == cx.settings.rechecked_at).then_some(())?;
    if flow.routing.get() != cx.settings.routing {
        keeps_its_route(&cx, frame, packet).then_some(())?;
        flow.routing.set(cx.settings.routing);
    }
    keep(&cx, flow, packet);
    Some(Admitted::untranslated(cx, &flow.next_hop))
}

/// Whether a flow may stay on the fast path after a change of routes. A packet that is passed up instead lies far out of
/// conntrack's window, but only the kernel can route by a mark. An inbound packet's route is looked up later in any case.
#[inline(always)]
fn keeps_its_route<P: Path>(cx: &Context, frame: &Frame<P>, packet: &Packet) -> bool {
    let FlowKey { near, remote_address, .. } = &packet.key;
    let selector = packet.selector(Direction::OUTBOUND, &near.port);
    !cx.heeds_marks()
        && (!packet.key.is_outbound()
            || frame
                .route(near.address, *remote_address, selector, 1)
                .is_some_and(|it| it.index == cx.settings.detour))
}

global_fn!(
    pub fn note_outbound(cx: &Context, skb: &Skb, inner: &Headers) {
        let mut packet = Packet::default();
        if packet.read_unfragmented(skb, inner, Direction::OUTBOUND) {
            note(cx, &packet);
        }
    }
);

/// For a packet that has passed the firewall.
#[inline(always)]
pub fn note(cx: &Context, packet: &Packet) {
    if lookup(&PASSED_FLOWS, &packet.key).is_none() {
        let _ = PASSED_FLOWS.insert(&packet.key, &PassedFlow::default(), BPF_NOEXIST.into());
        trace::flow(&packet.key, Ok(Decision::Tunnelled));
    }
    let Some(flow) = lookup(&PASSED_FLOWS, &packet.key) else { return };
    if packet.segment.any(TcpFlags::SYN) {
        flow.stage.set(PassedFlow::OPENING);
    } else {
        flow.stage.raise(PassedFlow::OPEN);
        // The handshake has passed the other way too, and conntrack must not be left to see that half alone.
        let twin = live(cx, &packet.key.reversed(packet.key.near));
        if let Some(twin) = twin.filter(|twin| twin.stage.get() == PassedFlow::OPENING) {
            twin.stage.set(PassedFlow::OPEN);
        }
    }
    flow.routing.set(cx.settings.routing);
    flow.recheck.set(cx.settings.rechecked_at);
    flow.next_hop.set(0);
    keep(cx, flow, packet);
}

#[inline(always)]
fn keep(cx: &Context, flow: &PassedFlow, packet: &Packet) {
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
