//! Carries out the daemon's commands about pinholes and their sessions, and removes expired entries.

use aya_ebpf::bindings::BPF_NOEXIST;
use gateway_common::Tick;
use gateway_common::control::{
    ClaimPinhole, Ending, FindSession6, KeepSession6, ReapContact6, ReapPinhole, ReapSession6,
    ReleasePinhole, ReleaseSession6, Status,
};
use gateway_common::firewall6::{Pinhole, Session, Tuple};
use gateway_common::mapping::FILTERED;

use super::contact::{self, CONTACTS};
use super::pinhole::{self, FILTERS, PINHOLES};
use super::session::{self, SESSIONS};
use crate::base::context::Context;
use crate::base::kernel::{atomic_add, lookup};
use crate::state::mapping::new_id;
use crate::state::sweep::{reap, reap_one};

/// An entry that is still there is taken over, and its sessions go on.
#[inline(always)]
pub fn claim_pinhole(cx: &Context, command: &ClaimPinhole) -> Result<(), Status> {
    let key = &command.key;
    let _ = PINHOLES.insert(key, &Pinhole { id: new_id(), ..Pinhole::default() }, BPF_NOEXIST.into());
    let pinhole = lookup(&PINHOLES, key);
    if let Some(pinhole) = pinhole {
        if !pinhole.is_open(cx.now) {
            pinhole.packets.set(0);
        }
        pinhole.flags.set(command.flags);
        pinhole.deadline.set(cx.after(command.lifetime));
        atomic_add(&pinhole.revision, 1);
    }
    if pinhole.is_none() || command.flags & FILTERED == 0 {
        let _ = FILTERS.remove(key);
    }
    pinhole.map(drop).ok_or(Status::Full)
}

/// The filters of a draining pinhole stay, so that a flow which they stopped does not resume.
#[inline(always)]
pub fn release_pinhole(cx: &Context, command: &ReleasePinhole) -> Result<Tick, Status> {
    let pinhole = lookup(&PINHOLES, &command.key).ok_or(Status::NotFound)?;
    pinhole.deadline.set(0);
    if command.ending == Ending::CUT || pinhole.is_spent(cx.now) {
        pinhole::remove(&command.key);
        return Ok(0);
    }
    Ok(pinhole.used_until.get().saturating_sub(cx.now))
}

#[inline(always)]
fn live(cx: &Context, tuple: &Tuple) -> Option<&'static Session> {
    lookup(&SESSIONS, tuple).filter(|it| !it.state().is_closed() && session::stands(cx, tuple, it))
}

/// PCP's PEER (RFC 6887 §12): begins the session as an outbound packet would, or extends it.
#[inline(always)]
pub fn keep_session(cx: &Context, command: &KeepSession6) -> Result<(), Status> {
    let until = cx.after(command.lifetime);
    if let Some(session) = live(cx, &command.tuple) {
        session.kept_until.raise(until);
        return Ok(());
    }
    session::begin_inside(cx, &command.tuple, 0, until).map_err(|_| Status::Full)
}

#[inline(always)]
pub fn release_session(cx: &Context, command: &ReleaseSession6) -> Result<(), Status> {
    let session = lookup(&SESSIONS, &command.tuple).ok_or(Status::NotFound)?;
    if command.ending == Ending::CUT {
        session::remove(cx.now, &command.tuple);
    } else {
        session.kept_until.set(0);
        session::remove_if_over(cx, &command.tuple, session);
    }
    Ok(())
}

#[inline(always)]
pub fn find_session(cx: &Context, FindSession6 { tuple }: &FindSession6) -> Result<Tick, Status> {
    live(cx, tuple).map(|it| session::live_until(tuple, it).saturating_sub(cx.now)).ok_or(Status::NotFound)
}

#[inline(always)]
pub fn reap_session(cx: &Context, ReapSession6 { tuple }: &ReapSession6) -> Result<(), Status> {
    reap_one(&SESSIONS, tuple, |session| session::remove_if_over(cx, tuple, session))
}

#[inline(always)]
pub fn reap_contact(cx: &Context, ReapContact6 { key }: &ReapContact6) -> Result<(), Status> {
    reap_one(&CONTACTS, key, |expiry| contact::remove_if_over(cx, key, expiry))
}

#[inline(always)]
pub fn reap_pinhole(cx: &Context, ReapPinhole { key }: &ReapPinhole) -> Result<(), Status> {
    reap_one(&PINHOLES, key, |pinhole| pinhole.is_spent(cx.now).then(|| pinhole::remove(key)).is_some())
}

/// Removes expired entries, and says whether more may be left.
#[inline(always)]
pub fn make_room(cx: &Context) -> bool {
    reap(&SESSIONS, |tuple, session| session::remove_if_over(cx, tuple, session))
        | reap(&CONTACTS, |key, expiry| contact::remove_if_over(cx, key, expiry))
}
