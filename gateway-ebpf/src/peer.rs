//! Sessions that the daemon begins, finds and extends, for PCP's PEER (RFC 6887 §12).

use aya_ebpf::bindings::BPF_ANY;
use gateway_common::control::{Command, Operation, Status};
use gateway_common::endpoint::Endpoint;
use gateway_common::session::{FlowKey, State};

use crate::kernel::{Skb, lookup};
use crate::mapping::{self, Insert};
use crate::maps::{FLOWS, Nat, PRIMARIES, revise};
use crate::session::{self, Session};
use crate::{open, shortcut};

/// The live session whose outbound flow has this key.
#[inline(always)]
fn live(nat: &Nat, outbound: &FlowKey) -> Option<Session<'static>> {
    let flow = lookup(&FLOWS, outbound).filter(|flow| nat.is_external(flow.address))?;
    Session::of(outbound, flow).filter(|session| session.is_live(nat.now) && !flow.state().is_closed())
}

#[inline(never)]
pub fn find(nat: &Nat, command: &mut Command, outbound: &FlowKey) -> Status {
    let Some(session) = live(nat, outbound) else { return Status::NOT_FOUND };
    command.key.near = session.outbound.translated(outbound);
    command.lifetime = session.live_until().saturating_sub(nat.now);
    Status::DONE
}

/// Takes the external port of `inbound` for `internal`, unless that endpoint has it already.
#[inline(never)]
pub fn take_port(nat: &Nat, skb: &Skb, inbound: &FlowKey, internal: &Endpoint) -> Status {
    let external = &inbound.near;
    if mapping::held_by(nat, external, internal).is_some() {
        return Status::DONE;
    }
    if nat.is_own(external.address) && skb.has_socket(external, inbound.remote_address, inbound.remote_port) {
        return Status::TAKEN;
    }
    match mapping::insert(nat, external, internal, inbound.remote_address) {
        Insert::Taken => Status::TAKEN,
        Insert::Done if mapping::primary(nat, internal).is_some() => Status::DONE,
        Insert::Done if PRIMARIES.insert(internal, external, BPF_ANY.into()).is_ok() => Status::DONE,
        _ => Status::FULL,
    }
}

#[inline(never)]
pub fn exists(nat: &Nat, outbound: &FlowKey) -> bool {
    let Some(session) = live(nat, outbound) else { return false };
    if !session.outbound.state().has(State::KEPT) {
        // A packet began it.
        session::set_state(session.outbound, State::REVIEWED);
    }
    true
}

/// Begins the session as an outbound packet would.
#[inline(always)]
pub fn begin(nat: &Nat, inbound: &FlowKey, outbound: &FlowKey, internal: &Endpoint) -> Status {
    let Some(mapping) = mapping::held_by(nat, &inbound.near, internal) else { return Status::TAKEN };
    if let Some(old) = lookup(&FLOWS, outbound) {
        shortcut::forget(nat, outbound, old);
        session::remove(nat, outbound, old);
    }
    match open::insert(nat, outbound, &inbound.near, mapping.id.get(), State(State::SOLICITED)) {
        Ok(()) => Status::DONE,
        Err(_) => Status::FULL,
    }
}

/// Makes the session, and so its mapping, last for the command's lifetime at least.
#[inline(never)]
pub fn extend(nat: &Nat, command: &Command, inbound: &FlowKey, outbound: &FlowKey) -> Status {
    let Some(session) = live(nat, outbound) else { return Status::TAKEN };
    if session.outbound.translated(outbound) != inbound.near {
        return Status::TAKEN;
    }
    let until = nat.after(command.lifetime);
    session::set_state(session.outbound, State::KEPT);
    session.outbound.expires.raise(until);
    session.mapping.idle_until.raise(until);
    session.mapping.held_until.raise(until.saturating_add(command.hold_down));
    Status::DONE
}

/// Leaves the session to its traffic. One that has seen none ends, as does one that is cut.
#[inline(always)]
pub fn release(nat: &Nat, command: &mut Command, inbound: &FlowKey, outbound: &FlowKey) -> Status {
    command.lifetime = 0;
    let Some(flow) = lookup(&FLOWS, outbound).filter(|flow| flow.translated(outbound) == inbound.near) else {
        return Status::NOT_FOUND;
    };
    let state = flow.state();
    if command.operation == Operation::CUT_SESSION || !state.has(State::REVIEWED) {
        session::remove(nat, outbound, flow);
    } else {
        let idle = nat.after(nat.settings.timeout(outbound.near.protocol, state.is_established()));
        flow.expires.set(flow.expires.get().min(idle));
        flow.reviewed_until.set(0);
    }
    revise(&inbound.near);
    Status::DONE
}
