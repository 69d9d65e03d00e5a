//! Marks the outbound packets that conntrack would call invalid, though the firewall has passed their flow.
//!
//! conntrack misses what XDP carries, so it finds the odd packet that XDP passes up far out of its window.
//! On either hook it may also have forgotten a flow, and takes none up again from a FIN, a reset or an error.

use gateway_common::counters::DropReason;
use gateway_common::endpoint::{ICMP, TCP, UDP};
use gateway_common::session::{Direction, Flow, FlowKey, State, TcpFlags};
use gateway_common::settings::Features;

use crate::alone::alone;
use crate::dslite::passage;
use crate::icmp::Quote;
use crate::kernel::{Bytes, Skb, is_on, lookup};
use crate::maps::{FLOWS, Nat};
use crate::packet::{Headers, Packet};
use crate::session;

const TCP_FLAGS: usize = 13;

#[inline(always)]
pub fn vouch_if_needed(nat: &Nat, skb: &Skb, headers: &Headers) {
    if !may_need_it(nat, skb, headers) {
        return;
    }
    let mut packet = Packet::default();
    match packet.read(skb, headers, Direction::OUTBOUND) {
        Ok(()) => vouch(nat, skb, &packet),
        Err(DropReason::IcmpError) if is_related(nat, skb, headers) => mark(nat, skb),
        Err(_) => {}
    }
}

/// Spares most packets a lookup on a gateway that has no XDP.
#[inline(always)]
fn may_need_it(nat: &Nat, skb: &Skb, headers: &Headers) -> bool {
    let closes = |flags: u8| flags & (TcpFlags::FIN | TcpFlags::RST) != 0;
    !headers.ip.is_fragment()
        && match headers.ip.protocol {
            TCP => {
                nat.settings.uses_xdp != 0 || skb.load(headers.transport() + TCP_FLAGS).is_some_and(closes)
            }
            UDP => nat.settings.uses_xdp != 0,
            protocol => protocol == ICMP,
        }
}

#[inline(always)]
pub fn vouch(nat: &Nat, skb: &Skb, packet: &Packet) {
    let key = &packet.key;
    if is_on(Features::B4) {
        if passage::has_passed(nat, packet) {
            mark(nat, skb);
        }
        return;
    }
    // XDP may carry a caller's request before the first answer leaves. The handshake has passed both ways.
    if !packet.segment.opens()
        && let Some(flow) = lookup(&FLOWS, key)
        && (is_offloaded(flow) || (key.near.protocol == TCP && is_twin_offloaded(key, flow)))
        && session::stands(nat, key, flow)
    {
        mark(nat, skb);
    }
}

#[inline(always)]
fn mark(nat: &Nat, skb: &Skb) {
    skb.set_mark(skb.mark() | nat.settings.mark);
}

alone!(
    /// Whether an ICMP error is about a flow that has passed.
    fn is_related(nat, skb: &Skb, headers: &Headers) -> bool = quotes_passed_flow
);

#[inline(always)]
fn quotes_passed_flow(nat: &Nat, skb: &Skb, headers: &Headers) -> bool {
    let mut quote = Quote::default();
    quote.read(skb, headers, Direction::OUTBOUND).is_ok() && has_passed(nat, &quote.key)
}

#[inline(always)]
pub fn has_passed(nat: &Nat, key: &FlowKey) -> bool {
    if is_on(Features::B4) {
        return passage::knows(nat, key);
    }
    session::existing(nat, key).is_some_and(|flow| is_offloaded(flow) || is_twin_offloaded(key, flow))
}

#[inline(always)]
fn is_offloaded(flow: &Flow) -> bool {
    flow.state().has(State::OFFLOADED)
}

#[inline(always)]
fn is_twin_offloaded(key: &FlowKey, flow: &Flow) -> bool {
    session::twin_of(key, flow).is_some_and(is_offloaded)
}
