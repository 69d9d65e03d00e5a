//! Traffic between two hosts inside, sent to an external or public endpoint (RFC 4787 §6).
//!
//! It is an outbound flow of one host and an inbound flow of the other. The destination is translated as
//! the packet comes in, and the source as it leaves. In between the kernel routes and filters it on
//! internal addresses, and never sees its own address as a source.

use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, TCP, UDP};
use gateway_common::session::{Direction, FlowKey};
use gateway_common::settings::{FROM_EXTERNAL, FROM_PUBLIC};

use crate::alone::alone;
use crate::icmp::Quote;
use crate::kernel::{Skb, lookup};
use crate::maps::{FLOWS, Nat, table};
use crate::packet::{End, Headers, Packet};
use crate::translate::{inbound_flow, outbound_flow, set_address, set_endpoint};
use crate::{Stop, broadcast, fragment, open, pool, session};

/// A relayed mapping's public endpoint under its external one, and the other way round.
#[map(name = "aliases")]
static ALIASES: HashMap<Endpoint, Endpoint> = table();

#[inline(always)]
pub fn is_for_gateway(nat: &Nat, address: Address) -> bool {
    nat.is_external(address) || (address == nat.settings.public && address != Address::UNSPECIFIED)
}

pub fn has_turned(mark: u32) -> bool {
    mark & (FROM_EXTERNAL | FROM_PUBLIC) != 0
}

/// Translates the destination. What belongs to no mapping goes on as it is, to the gateway or upstream.
#[inline(always)]
pub fn turn(nat: &Nat, skb: &Skb, headers: &Headers) -> Result<(), Stop> {
    let ip = &headers.ip;
    if ip.has_options() || ip.ttl <= 1 || !matches!(ip.protocol, TCP | UDP | ICMP) {
        return Ok(());
    }
    let to = fragment::route(
        nat,
        skb,
        headers,
        #[inline(always)]
        || translate_destination(nat, skb, headers),
    )?;
    if to == Address::BROADCAST { Err(broadcast::to_lans(skb, headers.start())) } else { Ok(()) }
}

/// A frame of its own would not fit Linux 6.1's stack, under those that make a mapping.
#[inline(always)]
fn translate_destination(nat: &Nat, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    let mut packet = Packet::default();
    match packet.read(skb, headers, Direction::OUTBOUND) {
        Err(DropReason::IcmpError) => return translate_error(nat, skb, headers),
        Ok(()) if headers.ip.protocol != ICMP => {}
        _ => return Ok(()),
    }
    let mut inbound = FlowKey::default();
    if !aim(nat, &packet.key, &mut inbound) || open::receiver(nat, skb, &inbound).is_none() {
        return Ok(());
    }
    let source = outbound_flow(nat, skb, &packet)?.translated(&packet.key);
    appear(nat, &packet.key, &source, &mut inbound);
    packet.key = inbound;
    packet.segment = packet.segment.unplaced();
    let Some(flow) = inbound_flow(nat, skb, &packet)? else { return Ok(()) };
    let to = flow.translated(&packet.key);
    nat.admit(skb)?;
    note_source(nat, skb, &packet.key);
    nat.count(Counter::TranslatedByTc, skb.segments());
    set_endpoint(skb, headers, End::Destination, &to)
}

alone!(
    /// An error about a hairpinned packet goes back through both sessions (RFC 5508 REQ-7).
    fn translate_error(nat, skb: &Skb, headers: &Headers) -> Result<(), DropReason> = turn_error
);

#[inline(always)]
fn turn_error(nat: &Nat, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    let (mut quote, mut inbound) = (Quote::default(), FlowKey::default());
    if quote.read(skb, headers, Direction::OUTBOUND).is_err() || !aim(nat, &quote.key, &mut inbound) {
        return Ok(());
    }
    let Some(flow) = session::existing(nat, &quote.key) else { return Ok(()) };
    appear(nat, &quote.key, &flow.translated(&quote.key), &mut inbound);
    let Some(flow) = session::existing(nat, &inbound) else { return Ok(()) };
    let to = flow.translated(&inbound);
    quote.set(
        skb,
        headers,
        End::Destination,
        &Endpoint::new(to.protocol, inbound.remote_address, inbound.remote_port),
    )?;
    quote.set(skb, headers, End::Source, &to)?;
    nat.admit(skb)?;
    note_source(nat, skb, &inbound);
    set_address(skb, headers, End::Destination, to.address)
}

/// Makes `inbound` the key of the external endpoint that `outbound` is sent to, if there is one.
#[inline(never)]
fn aim(nat: &Nat, outbound: &FlowKey, inbound: &mut FlowKey) -> bool {
    inbound.near = Endpoint::new(outbound.near.protocol, outbound.remote_address, outbound.remote_port);
    (inbound.remote_address, inbound.direction) = (nat.settings.external, Direction::INBOUND);
    if !nat.is_external(outbound.remote_address) {
        let Some(external) = lookup(&ALIASES, &inbound.near) else { return false };
        inbound.near = *external;
    }
    nat.is_external(inbound.near.address)
}

/// Sets the remote end of `inbound` to how the sender appears: as its external endpoint (RFC 4787 REQ-9),
/// or as its public one where either host has used a public endpoint for the other.
#[inline(never)]
fn appear(nat: &Nat, outbound: &FlowKey, source: &Endpoint, inbound: &mut FlowKey) {
    if let Some(public) = lookup(&ALIASES, source).filter(|public| public.address == nat.settings.public) {
        (inbound.remote_address, inbound.remote_port) = (public.address, public.port);
        if !nat.is_external(outbound.remote_address) || lookup(&FLOWS, inbound).is_some() {
            return;
        }
    }
    (inbound.remote_address, inbound.remote_port) = (source.address, source.port);
}

/// The source-to-be travels with the packet: its address in the mark, its port in the traffic index.
#[inline(always)]
fn note_source(nat: &Nat, skb: &Skb, inbound: &FlowKey) {
    let address = if nat.is_external(inbound.remote_address) { FROM_EXTERNAL } else { FROM_PUBLIC };
    skb.set_mark(skb.mark() | address);
    skb.set_index(inbound.remote_port.0);
}

/// Translates the source.
#[inline(always)]
pub fn finish(nat: &Nat, skb: &Skb, headers: &Headers) -> Result<(), DropReason> {
    let (ip, mark, port) = (&headers.ip, skb.mark(), Port(skb.index()));
    let address =
        if mark & FROM_PUBLIC == 0 { pool::address_of(nat, ip.source) } else { nat.settings.public };
    skb.set_mark(mark & !(FROM_EXTERNAL | FROM_PUBLIC));
    skb.set_index(0);
    if ip.fragment_offset() != 0 || ip.protocol == ICMP {
        set_address(skb, headers, End::Source, address)?;
    } else {
        set_endpoint(skb, headers, End::Source, &Endpoint::new(ip.protocol, address, port))?;
    }
    if ip.is_fragment() { fragment::renumber(nat, skb, headers) } else { Ok(()) }
}
