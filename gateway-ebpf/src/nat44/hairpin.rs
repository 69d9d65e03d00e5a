//! Traffic between two hosts inside, sent to an external or public endpoint (RFC 4787 §6).
//!
//! A hairpin is an outbound flow of one host and an inbound flow of the other. The destination is translated as
//! the packet comes in, and the source as it leaves. In between the kernel routes and filters it on
//! internal addresses, and never sees its own address as a source.

use aya_ebpf::bindings::BPF_ANY;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, LruHashMap, PerCpuArray};
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, TCP, UDP};
use gateway_common::session::{Direction, FlowKey, TcpFlags};
use gateway_common::settings::{FROM_EXTERNAL, FROM_PUBLIC, Features};
use zerocopy::{FromBytes, IntoBytes};

use super::flow::{inbound_flow, outbound_flow, trace_if_own};
use super::{broadcast, fragment, open};
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Scratch, Skb, is_on, lookup, lookup_recent, table, with_blank};
use crate::base::maps::FLOWS;
use crate::base::table::Table;
use crate::base::verdict::Stop;
use crate::net::ipv4::{End, Headers};
use crate::net::packet::{Packet, Parsed};
use crate::net::quote::Quote;
use crate::net::rewrite::{set_address, set_endpoint};
use crate::state::pool::holding;
use crate::state::session;
use crate::state::uplink::{self, Uplink};

/// A relayed mapping's public endpoint under its external one, and the other way round.
#[map(name = "aliases")]
static ALIASES: HashMap<Endpoint, Endpoint> = table();

/// The port that a hairpinned packet's source is to get, by its flow between the two internal endpoints.
///
/// An entry matters only between the two hooks. No field of the packet could carry the port: other programs use the
/// mark, and any filter that matches overwrites the traffic index.
#[map(name = "turned_ports")]
static TURNED_PORTS: LruHashMap<FlowKey, Port> = LruHashMap::with_max_entries(4096, 0);

#[inline(always)]
pub fn is_for_gateway(cx: &Context, address: Address) -> bool {
    uplink::is_external(cx, address)
        || (address == Uplink::of(cx).public_address() && address != Address::UNSPECIFIED)
}

pub fn has_turned(mark: u32) -> bool {
    mark & (FROM_EXTERNAL | FROM_PUBLIC) != 0
}

/// Translates the destination. What belongs to no mapping goes on as it is, to the gateway or upstream.
#[inline(always)]
pub fn turn(cx: &Context, skb: &Skb, headers: &Headers) -> Result<(), Stop> {
    let ip = &headers.ip;
    if ip.has_options() || ip.ttl <= 1 || !matches!(ip.protocol, TCP | UDP | ICMP) {
        return Ok(());
    }
    let to = fragment::route(
        cx,
        skb,
        headers,
        #[inline(always)]
        || translate_destination(cx, skb, headers),
    )?;
    if to == Address::BROADCAST { Err(broadcast::to_lans(skb, headers.start())) } else { Ok(()) }
}

/// The calls that make a mapping leave no stack for these.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Turn {
    packet: Packet,
    inbound: FlowKey,
    internal: FlowKey,
    translated: Endpoint,
}

#[map(name = "turn")]
static TURN: PerCpuArray<Scratch<Turn>> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn translate_destination(cx: &Context, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    with_blank(
        &TURN,
        #[inline(always)]
        |turn| follow(cx, skb, headers, turn),
    )
}

/// This function is inlined because a frame of its own would deepen the stack too.
#[inline(always)]
fn follow(cx: &Context, skb: &Skb, headers: &Headers, turn: &mut Turn) -> Result<(), DropReason> {
    let Turn { packet, inbound, internal, translated } = turn;
    match packet.read(skb, headers, Direction::OUTBOUND) {
        Ok(Parsed::IcmpError) => return translate_error(cx, skb, headers),
        Ok(Parsed::Flow) if headers.ip.protocol != ICMP => {}
        _ => return Ok(()),
    }
    if !aim(cx, &packet.key, inbound) || open::receiver(cx, skb, inbound).is_none() {
        // A flow to the gateway itself never gets a session, so a connection is traced by its SYN alone.
        let is_new = headers.ip.protocol != TCP || packet.segment.any(TcpFlags::SYN);
        if is_on(Features::TRACE) && is_new && uplink::is_external(cx, headers.ip.destination) {
            trace_if_own(&packet.key);
        }
        return Ok(());
    }
    *translated = outbound_flow(cx, skb, packet)?.translated(&packet.key);
    appear(cx, &packet.key, translated, inbound);
    *internal = packet.key;
    packet.key = *inbound;
    packet.segment = packet.segment.unplaced();
    let Some(flow) = inbound_flow(cx, skb, packet)? else { return Ok(()) };
    *translated = flow.translated(&packet.key);
    cx.admit(skb)?;
    note_address(cx, skb, &packet.key);
    (internal.remote_address, internal.remote_port) = (translated.address, translated.port);
    if lookup_recent(&TURNED_PORTS, internal) != Some(&inbound.remote_port) {
        TURNED_PORTS
            .insert(&*internal, &inbound.remote_port, BPF_ANY.into())
            .or(Err(DropReason::RewriteFailed))?;
    }
    cx.count(Counter::TranslatedByTc, skb.segments());
    set_endpoint(skb, headers, End::Destination, translated)
}

global_fn!(
    /// An error about a hairpinned packet goes back through both sessions (RFC 5508 REQ-7).
    fn translate_error(cx: &Context, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
        let (mut quote, mut inbound) = (Quote::default(), FlowKey::default());
        if !quote.read(skb, headers, Direction::OUTBOUND) || !aim(cx, &quote.key, &mut inbound) {
            return Ok(());
        }
        let Some(flow) = session::existing(cx, &quote.key) else { return Ok(()) };
        appear(cx, &quote.key, &flow.translated(&quote.key), &mut inbound);
        let Some(flow) = session::existing(cx, &inbound) else { return Ok(()) };
        let to = flow.translated(&inbound);
        quote.set(
            skb,
            headers,
            End::Destination,
            &Endpoint::new(to.protocol, inbound.remote_address, inbound.remote_port),
        )?;
        quote.set(skb, headers, End::Source, &to)?;
        cx.admit(skb)?;
        note_address(cx, skb, &inbound);
        set_address(skb, headers, End::Destination, to.address)
    }
);

/// Makes `inbound` the key of the external endpoint that `outbound` is sent to, if there is one.
#[inline(never)]
fn aim(cx: &Context, outbound: &FlowKey, inbound: &mut FlowKey) -> bool {
    inbound.near = Endpoint::new(outbound.near.protocol, outbound.remote_address, outbound.remote_port);
    (inbound.remote_address, inbound.direction) = (Uplink::of(cx).address(), Direction::INBOUND);
    if !uplink::is_external(cx, outbound.remote_address) {
        let Some(external) = lookup(&ALIASES, &inbound.near) else { return false };
        inbound.near = *external;
    }
    uplink::is_external(cx, inbound.near.address)
}

/// Sets the remote end of `inbound` to how the sender appears: as its external endpoint (RFC 4787 REQ-9),
/// or as its public one where either host has used a public endpoint for the other.
#[inline(never)]
fn appear(cx: &Context, outbound: &FlowKey, source: &Endpoint, inbound: &mut FlowKey) {
    if let Some(public) =
        lookup(&ALIASES, source).filter(|public| public.address == Uplink::of(cx).public_address())
    {
        (inbound.remote_address, inbound.remote_port) = (public.address, public.port);
        if !uplink::is_external(cx, outbound.remote_address) || FLOWS.get(inbound).is_some() {
            return;
        }
    }
    (inbound.remote_address, inbound.remote_port) = (source.address, source.port);
}

/// Leaves the kind of the new source address in the mark, for [`finish`].
#[inline(always)]
fn note_address(cx: &Context, skb: &Skb, inbound: &FlowKey) {
    let address = if uplink::is_external(cx, inbound.remote_address) { FROM_EXTERNAL } else { FROM_PUBLIC };
    skb.set_mark(skb.mark() | address);
}

/// Translates the source.
#[inline(always)]
pub fn finish(cx: &Context, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    let (ip, mark) = (&headers.ip, skb.mark());
    let address = if mark & FROM_PUBLIC == 0 {
        holding::address_of(cx, ip.source)
    } else {
        Uplink::of(cx).public_address()
    };
    skb.set_mark(mark & !(FROM_EXTERNAL | FROM_PUBLIC));
    if ip.fragment_offset() != 0 || ip.protocol == ICMP {
        set_address(skb, headers, End::Source, address)?;
    } else {
        let [source, remote_port] =
            skb.load::<[Port; 2]>(headers.transport()).ok_or(DropReason::Malformed)?;
        let near = Endpoint::new(ip.protocol, ip.source, source);
        let internal =
            FlowKey { near, remote_address: ip.destination, remote_port, direction: Direction::OUTBOUND };
        let port = *lookup_recent(&TURNED_PORTS, &internal).ok_or(DropReason::NoSession)?;
        set_endpoint(skb, headers, End::Source, &Endpoint::new(ip.protocol, address, port))?;
    }
    if ip.is_fragment() { fragment::renumber(cx, skb, headers) } else { Ok(()) }
}
