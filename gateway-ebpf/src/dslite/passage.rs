//! Which flows a B4's firewall has passed, so that XDP may carry them and conntrack may forget them.
//! A B4 has no sessions to say so.
//!
//! A flow that finds no room here stays with TC.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::dslite::Passage;
use gateway_common::session::{Direction, FlowKey, TcpFlags};

use crate::alone::alone;
use crate::kernel::{Skb, lookup};
use crate::lan;
use crate::maps::{Nat, table};
use crate::packet::{Headers, Packet};

#[map(name = "passages")]
static PASSAGES: HashMap<FlowKey, Passage> = table();

#[inline(always)]
fn live(nat: &Nat, key: &FlowKey) -> Option<&'static Passage> {
    lookup(&PASSAGES, key).filter(|passage| nat.now < passage.expires.get())
}

/// Whether the firewall has passed this direction of the packet's flow before.
#[inline(always)]
pub fn has_passed(nat: &Nat, packet: &Packet) -> bool {
    !packet.segment.any(TcpFlags::SYN) && live(nat, &packet.key).is_some()
}

/// Whether it has passed either direction.
#[inline(always)]
pub fn knows(nat: &Nat, key: &FlowKey) -> bool {
    live(nat, key).is_some() || live(nat, &key.reversed(key.near)).is_some()
}

/// The time, if XDP may carry the packet. After a change of routes the kernel has to place one first.
#[inline(always)]
pub fn admit(packet: &Packet) -> Option<Nat> {
    let nat =
        Nat::get().filter(|nat| nat.settings.disconnected == 0 && !packet.segment.any(TcpFlags::SYN))?;
    let passage = live(&nat, &packet.key)
        .filter(|it| it.stage.get() != Passage::OPENING && it.routing.get() == nat.settings.routing)?;
    keep(&nat, passage, packet);
    Some(nat)
}

alone!(pub fn note_outbound(nat, skb: &Skb, inner: &Headers) -> () = read_and_note);

#[inline(always)]
fn read_and_note(nat: &Nat, skb: &Skb, inner: &Headers) {
    let mut packet = Packet::default();
    if lan::read_flow(&mut packet, skb, inner, Direction::OUTBOUND) {
        note(nat, &packet);
    }
}

/// For a packet that has passed the firewall.
#[inline(always)]
pub fn note(nat: &Nat, packet: &Packet) {
    if lookup(&PASSAGES, &packet.key).is_none() {
        let _ = PASSAGES.insert(&packet.key, &Passage::default(), BPF_NOEXIST.into());
    }
    let Some(passage) = lookup(&PASSAGES, &packet.key) else { return };
    if packet.segment.any(TcpFlags::SYN) {
        passage.stage.set(Passage::OPENING);
    } else {
        passage.stage.raise(Passage::OPEN);
    }
    passage.routing.set(nat.settings.routing);
    keep(nat, passage, packet);
}

#[inline(always)]
fn keep(nat: &Nat, passage: &Passage, packet: &Packet) {
    if packet.segment.any(TcpFlags::FIN | TcpFlags::RST) {
        passage.stage.set(Passage::CLOSING);
    }
    let open = passage.stage.get() == Passage::OPEN;
    let expires = nat.after(nat.settings.timeout(packet.key.near.protocol, open));
    if passage.expires.get() != expires {
        passage.expires.set(expires);
    }
}
