//! Judges a packet against its session. Both hooks use this routine.
//!
//! A *review* looks at both flows and the mapping, follows TCP's state and extends the timeouts. It then
//! lets that direction's ordinary packets pass for a while on one lookup and no write. The timeouts are
//! extended by that while too, so a session never ends early.

use gateway_common::Tick;
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Endpoint, TCP};
use gateway_common::mapping::Mapping;
use gateway_common::session::{Flow, FlowKey, Segment, State, TcpFlags};

use crate::alone::{Word, alone, words};
use crate::kernel::{add_traffic, atomic_add, atomic_or, compare_and_swap, lookup};
use crate::maps::{FLOWS, MAPPINGS, Nat};
use crate::quota::{self, Resource};
use crate::{mapping, shortcut, wildcard};

/// A review lasts for this fraction of the session's timeout, up to `LONGEST_REVIEW`.
const REVIEWS_PER_TIMEOUT: Tick = 16;
const LONGEST_REVIEW: Tick = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The session is over, and the packet may begin another.
    Over,
    Live,
    /// The mapping no longer admits the remote peer.
    Filtered,
    /// The connection's mapping was taken away.
    Cut,
}

words! {
    Verdict: |verdict| verdict as u32, |word| match word { 1 => Self::Live, 2 => Self::Filtered, 3 => Self::Cut, _ => Self::Over };
}

#[inline(always)]
fn external_of(key: &FlowKey, flow: &Flow) -> Endpoint {
    if key.is_outbound() { flow.translated(key) } else { key.near }
}

/// The session's other flow.
#[inline(always)]
pub fn twin_of(key: &FlowKey, flow: &Flow) -> Option<&'static Flow> {
    lookup(&FLOWS, &key.reversed(flow.translated(key)))
        .filter(|twin| twin.mapping == flow.mapping && twin.translated(key) == key.near)
}

/// Both flows and their mapping.
pub struct Session<'a> {
    pub outbound: &'a Flow,
    inbound: &'a Flow,
    pub mapping: &'a Mapping,
}

impl<'a> Session<'a> {
    #[inline(always)]
    pub fn of(key: &FlowKey, flow: &'a Flow) -> Option<Self> {
        let external = external_of(key, flow);
        let mapping = match lookup(&MAPPINGS, &external) {
            Some(mapping) if mapping.id.get() == flow.mapping => mapping,
            _ => wildcard::with_id(&external, flow.mapping)?,
        };
        let twin = twin_of(key, flow)?;
        let (outbound, inbound) = if key.is_outbound() { (flow, twin) } else { (twin, flow) };
        Some(Self { outbound, inbound, mapping })
    }

    /// How long inbound packets alone can keep the session: they never keep a mapping (RFC 7857 §7).
    #[inline(always)]
    fn inbound_limit(&self) -> Tick {
        if self.outbound.state().has(State::ADMITTED) {
            self.mapping.deadline.get().max(self.outbound.expires.get())
        } else {
            self.mapping.live_until()
        }
    }

    #[inline(always)]
    pub fn live_until(&self) -> Tick {
        self.outbound.expires.get().max(self.inbound.expires.get().min(self.inbound_limit()))
    }

    #[inline(always)]
    pub fn is_live(&self, now: Tick) -> bool {
        now < self.live_until()
    }

    #[inline(always)]
    fn leave_mapping(&self) {
        if self.outbound.state().is_established() {
            atomic_add(&self.mapping.established, u32::MAX);
        }
        let (sent, received) = (&self.outbound.traffic, &self.inbound.traffic);
        let packets = sent.packets.get().wrapping_add(received.packets.get());
        add_traffic(&self.mapping.past, packets, sent.bytes.get().wrapping_add(received.bytes.get()));
    }

    /// Follows a TCP segment, and says whether the connection entered or left the established state.
    #[inline(always)]
    fn follow_tcp(&self, key: &FlowKey, segment: Segment) -> bool {
        // Only the other direction's CPU competes, so a few attempts are plenty.
        for _ in 0..3 {
            let before = self.outbound.state();
            let after = before.after(key.direction, segment);
            if after == before || compare_and_swap(&self.outbound.state, before.0, after.0) {
                let changed = after.is_established() != before.is_established();
                if changed {
                    atomic_add(&self.mapping.established, if after.is_established() { 1 } else { u32::MAX });
                }
                return changed;
            }
        }
        false
    }
}

#[inline(always)]
pub fn judge(nat: &Nat, key: &FlowKey, flow: &Flow, segment: Segment) -> Verdict {
    let revision = nat.revision(&external_of(key, flow));
    let reviewed = nat.now < flow.reviewed_until.get() && flow.revision.get() == revision;
    if reviewed && !segment.any(TcpFlags::SYN | TcpFlags::FIN | TcpFlags::RST) {
        return Verdict::Live;
    }
    review(nat, key, flow, segment, revision.into())
}

alone!(
    /// `revision` was read before the mapping is, so that a change during the review brings another.
    fn review(nat, key: &FlowKey, flow: &Flow, segment: Segment, revision: u32) -> Verdict = follow_packet
);

#[inline(always)]
fn follow_packet(nat: &Nat, key: &FlowKey, flow: &Flow, segment: Segment, revision: u32) -> Verdict {
    let external = external_of(key, flow);
    let Some(session) = Session::of(key, flow) else { return orphaned(nat, key, flow, segment) };
    let state = session.outbound.state();
    if !nat.is_external(external.address)
        || !session.is_live(nat.now)
        || (segment.opens() && state.is_closed())
    {
        return Verdict::Over;
    }
    if state.has(State::ADMITTED) && !mapping::admits(&external, session.mapping, key) {
        return if segment.opens() { Verdict::Over } else { Verdict::Filtered };
    }
    if state.has(State::KEPT) && !state.has(State::REVIEWED) {
        set_state(session.outbound, State::REVIEWED);
    }
    let changed = key.near.protocol == TCP && session.follow_tcp(key, segment);
    // Else a peer could keep the mapping by knocking at a closed port (RFC 7857 §7.1).
    if key.is_outbound() && segment.any(TcpFlags::RST) && !changed {
        return Verdict::Live;
    }
    let until = extend(nat, key, &session, changed);
    if (changed || key.is_outbound()) && !state.has(State::ADMITTED) {
        mapping::note_contact(nat, &external, session.mapping, key.remote_address, until);
    }
    if changed && state.is_established() {
        shortcut::forget(nat, key, flow);
    }
    flow.revision.set(revision as u16);
    Verdict::Live
}

/// Extends what this packet keeps alive, and returns the new expiry.
#[inline(always)]
fn extend(nat: &Nat, key: &FlowKey, session: &Session, state_changed: bool) -> Tick {
    let &Session { outbound, inbound, mapping } = session;
    let established = outbound.state().is_established();
    let timeout = nat.settings.timeout(key.near.protocol, established);
    let span = (timeout / REVIEWS_PER_TIMEOUT).clamp(1, LONGEST_REVIEW);
    let until = nat.after(timeout.saturating_add(span));
    if state_changed {
        // The timeout is another one now, for both directions.
        let kept = established && outbound.state().has(State::KEPT);
        outbound.expires.set(if kept { until.max(outbound.expires.get()) } else { until });
        outbound.reviewed_until.set(0);
        inbound.expires.set(until);
        inbound.reviewed_until.set(0);
    }
    if key.is_outbound() || state_changed {
        if established { &mapping.established_until } else { &mapping.idle_until }.raise(until);
    }
    // While a connection opens or closes, any segment can change its state.
    let reviewed_until = if key.near.protocol == TCP && !established { 0 } else { nat.after(span) };
    if key.is_outbound() {
        outbound.expires.raise(until);
        outbound.reviewed_until.set(reviewed_until);
    } else {
        inbound.expires.raise(until);
        inbound.reviewed_until.set(reviewed_until.min(session.inbound_limit()));
    }
    until
}

/// A flow whose mapping is gone. A connection that was cut must not come back as an implicit mapping's.
#[inline(always)]
fn orphaned(nat: &Nat, key: &FlowKey, flow: &Flow, segment: Segment) -> Verdict {
    let expires = flow.expires.get();
    if key.near.protocol != TCP || !key.is_outbound() || segment.opens() || expires <= nat.now {
        return Verdict::Over;
    }
    flow.expires.set(expires.min(nat.after(nat.settings.tcp_transitory_timeout)));
    Verdict::Cut
}

alone!(
    /// Whether the session is live and its mapping admits it. Nothing is extended.
    pub fn stands(nat, key: &FlowKey, flow: &Flow) -> bool = is_standing
);

#[inline(always)]
fn is_standing(nat: &Nat, key: &FlowKey, flow: &Flow) -> bool {
    let external = external_of(key, flow);
    Session::of(key, flow).is_some_and(|session| {
        nat.is_external(external.address)
            && session.is_live(nat.now)
            && (!session.outbound.state().has(State::ADMITTED)
                || mapping::admits(&external, session.mapping, key))
    })
}

/// The flow of a session that [`stands`].
#[inline(always)]
pub fn existing(nat: &Nat, key: &FlowKey) -> Option<&'static Flow> {
    lookup(&FLOWS, key).filter(|flow| stands(nat, key, flow))
}

/// Sets bits that are never cleared.
#[inline(always)]
pub fn set_state(flow: &Flow, bits: u32) {
    atomic_or(&flow.state, bits);
}

/// Lets XDP carry `flow`, once the connection in `state` is established.
#[inline(always)]
pub fn offload(flow: &Flow, protocol: u8, state: State) {
    let own = flow.state();
    if !own.has(State::OFFLOADED) && (protocol != TCP || state.is_established()) {
        // If this loses a race, the next packet tries again.
        compare_and_swap(&flow.state, own.0, own.0 | State::OFFLOADED);
    }
}

alone!(
    /// Removes a flow and its twin.
    pub fn remove(nat, key: &FlowKey, flow: &Flow) -> () = remove_both
);

#[inline(always)]
fn remove_both(nat: &Nat, key: &FlowKey, flow: &Flow) {
    let key = &{ *key };
    let twin_key = key.reversed(flow.translated(key));
    let has_twin = twin_of(key, flow).is_some();
    let session = Session::of(key, flow);
    if FLOWS.remove(key).is_err() {
        return;
    }
    if let Some(session) = session {
        session.leave_mapping();
    }
    let twin_removed = has_twin && FLOWS.remove(&twin_key).is_ok();
    // Sessions are counted by their outbound flows.
    if key.is_outbound() || twin_removed {
        nat.count_atomically(Counter::SessionsRemoved);
        quota::give_back(
            if key.is_outbound() { &key.near.address } else { &twin_key.near.address },
            Resource::Sessions,
        );
    }
}

/// Whether removing an orphan would take with it the outbound flow that keeps a connection [`Verdict::Cut`].
#[inline(always)]
fn has_cut_twin(nat: &Nat, key: &FlowKey, flow: &Flow) -> bool {
    key.near.protocol == TCP
        && !key.is_outbound()
        && twin_of(key, flow).is_some_and(|twin| nat.now < twin.expires.get())
}

#[inline(always)]
pub fn remove_if_over(nat: &Nat, key: &FlowKey, flow: &Flow) -> bool {
    let over = flow.expires.get() <= nat.now
        && match Session::of(key, flow) {
            Some(session) => !session.is_live(nat.now),
            None => !has_cut_twin(nat, key, flow),
        };
    if over {
        shortcut::forget(nat, key, flow);
        remove(nat, key, flow);
    }
    over
}
