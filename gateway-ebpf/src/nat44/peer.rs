//! Sessions that the daemon begins, finds and extends, for PCP's PEER (RFC 6887 §12).

use gateway_common::control::{Ending, FoundSession, KeepSession, ReleaseSession, Status};
use gateway_common::endpoint::Endpoint;
use gateway_common::session::{FlowKey, State};

use super::explicit;
use super::insertion::{self, Terms};
use crate::base::context::Context;
use crate::base::kernel::Skb;
use crate::base::maps::FLOWS;
use crate::base::table::{Insert, Table};
use crate::state::removal::{self, Ground};
use crate::state::revision::revise;
use crate::state::session::{self, Session};
use crate::state::{mapping, room, service, uplink};

/// The live session whose outbound flow has this key.
#[inline(always)]
fn live(cx: &Context, outbound: &FlowKey) -> Option<Session<'static>> {
    let flow = FLOWS.get(outbound).filter(|flow| uplink::is_external(cx, flow.address))?;
    Session::of(outbound, flow).filter(|session| session.is_live(cx.now) && !flow.state().is_closed())
}

#[inline(always)]
pub fn find(cx: &Context, outbound: &FlowKey) -> Result<FoundSession, Status> {
    let session = live(cx, outbound).ok_or(Status::NotFound)?;
    let lifetime = session.live_until().saturating_sub(cx.now);
    Ok(FoundSession { external: session.outbound.translated(outbound), lifetime })
}

#[inline(always)]
pub fn keep(cx: &Context, skb: &Skb, command: &KeepSession) -> Result<(), Status> {
    let KeepSession { outbound, external, .. } = command;
    if !exists(cx, outbound) {
        explicit::is_granted(cx, external, &outbound.near).then_some(()).ok_or(Status::Taken)?;
        let state = State::new(outbound.near.protocol, State::SOLICITED);
        removal::replace(cx, outbound);
        room::make(cx, outbound, state, &Endpoint::default()).map_err(|_| Status::Full)?;
        mapping::status(take_port(cx, skb, outbound, external))?;
        begin(cx, outbound, external, state)?;
    }
    extend(cx, command).then_some(()).ok_or(Status::Taken)
}

#[inline(never)]
fn exists(cx: &Context, outbound: &FlowKey) -> bool {
    let Some(session) = live(cx, outbound) else { return false };
    if !session.outbound.state().has(State::KEPT) {
        // No PEER began this session, so a packet did.
        session::set_state(session.outbound, State::REVIEWED);
    }
    true
}

/// Takes the external port for the flow's source, unless that endpoint has it already.
#[inline(never)]
fn take_port(cx: &Context, skb: &Skb, outbound: &FlowKey, external: &Endpoint) -> Insert {
    let internal = &outbound.near;
    if mapping::held_by(cx, external, internal).is_some() {
        return Insert::Done;
    }
    if service::has_socket(cx, skb, external, (outbound.remote_address, outbound.remote_port)) {
        return Insert::Taken;
    }
    match mapping::insert(cx, external, internal, outbound.remote_address) {
        Insert::Taken => Insert::Taken,
        Insert::Done if mapping::primary(cx, internal, external.address).is_some() => Insert::Done,
        Insert::Done if mapping::set_primary(cx, internal, external) => Insert::Done,
        _ => Insert::Full,
    }
}

/// Begins the session as an outbound packet would.
#[inline(always)]
fn begin(cx: &Context, outbound: &FlowKey, external: &Endpoint, state: State) -> Result<(), Status> {
    let mapping = mapping::held_by(cx, external, &outbound.near).filter(|it| mapping::join(it));
    let terms = Terms {
        external: *external,
        mapping: mapping.ok_or(Status::Taken)?.id.get(),
        ..Terms::outbound(state)
    };
    insertion::insert(cx, outbound, &terms).map(drop).map_err(|_| Status::Full)
}

/// Makes the session, and so its mapping, last for the command's lifetime at least. False if the session is on
/// another external port.
#[inline(never)]
fn extend(cx: &Context, command: &KeepSession) -> bool {
    let KeepSession { outbound, external, .. } = command;
    let Some(session) = live(cx, outbound).filter(|it| it.outbound.translated(outbound) == *external) else {
        return false;
    };
    let until = cx.after(command.lifetime);
    session::set_state(session.outbound, State::KEPT);
    session.outbound.expires.raise(until);
    // A sharer keeps its port by being counted, and has no say in another endpoint's mapping.
    if !session.outbound.is_sharer() {
        session.mapping.idle_until.raise(until);
        session.mapping.held_until.raise(until.saturating_add(command.hold_down));
    }
    true
}

/// Leaves the session to its traffic. A session that has seen none ends, as does one that is cut.
#[inline(always)]
pub fn release(cx: &Context, command: &ReleaseSession) -> Result<(), Status> {
    let ReleaseSession { outbound, external, ending } = command;
    let flow =
        FLOWS.get(outbound).filter(|it| it.translated(outbound) == *external).ok_or(Status::NotFound)?;
    let state = flow.state();
    if *ending == Ending::CUT || !state.has(State::REVIEWED) {
        removal::remove_if(cx, outbound, Ground::Ordered);
    } else {
        let ports = (outbound.near.port, outbound.remote_port);
        let idle = cx.after(cx.settings.idle_timeout(outbound.near.protocol, state, ports));
        flow.expires.set(flow.expires.get().min(idle));
        flow.reviewed_until.set(0);
    }
    revise(external);
    Ok(())
}
