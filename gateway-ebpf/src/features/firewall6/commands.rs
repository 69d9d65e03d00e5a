//! Carries out the daemon's commands about pinholes and their sessions, and removes expired entries.

use gateway_common::Tick;
use gateway_common::control::{
    AdoptSession6, ClaimPinhole, CutSession6, Ending, Fetch6, FindSession6, KeepSession6, ReapContact6,
    ReapPinhole, ReapSession6, ReleasePinhole, ReleaseSession6, Status,
};
use gateway_common::firewall6::{Pinhole, Session, Tuple};
use gateway_common::mapping::FILTERED;
use gateway_common::resize::Resizable;
use gateway_common::session::State;

use super::annex::ANNEXES;
use super::contact::{self, CONTACTS};
use super::pinhole::{self, FILTERS, PINHOLES};
use super::session::{self, SESSIONS};
use super::terms::Terms;
use super::{open, removal};
use crate::base::context::Context;
use crate::base::kernel::atomic_add;
use crate::base::table::Table;
use crate::state::mapping::new_id;
use crate::state::removal::Ground;
use crate::state::sweep::{reap, with_entry};

/// An entry that is still there is taken over, and its sessions go on.
#[inline(always)]
pub fn claim_pinhole(cx: &Context, command: &ClaimPinhole) -> Result<(), Status> {
    let key = &command.key;
    PINHOLES.insert(key, &Pinhole { id: new_id(), ..Pinhole::default() });
    let pinhole = PINHOLES.get(key);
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
    let pinhole = PINHOLES.get(&command.key).ok_or(Status::NotFound)?;
    pinhole.deadline.set(0);
    if command.ending == Ending::CUT || pinhole.is_spent(cx.now) {
        pinhole::remove(&command.key);
        return Ok(0);
    }
    Ok(pinhole.used_until.get().saturating_sub(cx.now))
}

#[inline(always)]
fn live(cx: &Context, tuple: &Tuple) -> Option<&'static Session> {
    SESSIONS.get(tuple).filter(|it| !it.state().is_closed() && session::stands(cx, tuple, it))
}

/// PCP's PEER (RFC 6887 §12): begins the session as an outbound packet would, or extends it.
#[inline(always)]
pub fn keep_session(cx: &Context, command: &KeepSession6) -> Result<(), Status> {
    let until = cx.after(command.lifetime);
    if let Some(session) = live(cx, &command.tuple) {
        session.kept_until.raise(until);
        return Ok(());
    }
    let state = State::new(command.tuple.protocol, State::SOLICITED);
    open::begin(cx, &command.tuple, state, &Terms { kept_until: until, ..Terms::default() })
        .map_err(|_| Status::Full)
}

#[inline(always)]
pub fn release_session(cx: &Context, command: &ReleaseSession6) -> Result<(), Status> {
    let session = SESSIONS.get(&command.tuple).ok_or(Status::NotFound)?;
    if command.ending == Ending::CUT {
        removal::remove_if(cx, &command.tuple, Ground::Ordered);
    } else {
        session.kept_until.set(0);
        removal::remove_if_over(cx, &command.tuple, session);
    }
    Ok(())
}

#[inline(always)]
pub fn find_session(cx: &Context, FindSession6 { tuple }: &FindSession6) -> Result<Tick, Status> {
    live(cx, tuple).map(|it| session::live_until(tuple, it).saturating_sub(cx.now)).ok_or(Status::NotFound)
}

#[inline(always)]
pub fn cut_session(cx: &Context, CutSession6 { tuple }: &CutSession6) -> Result<(), Status> {
    with_entry(SESSIONS, tuple, |session| removal::cut(cx, tuple, session))
}

#[inline(always)]
pub fn adopt_session(cx: &Context, AdoptSession6 { tuple }: &AdoptSession6) -> Result<(), Status> {
    with_entry(SESSIONS, tuple, |session| session::adopt(cx, tuple, session))
}

#[inline(always)]
pub fn reap_session(cx: &Context, ReapSession6 { tuple }: &ReapSession6) -> Result<(), Status> {
    with_entry(SESSIONS, tuple, |session| removal::remove_if_over(cx, tuple, session))
}

#[inline(always)]
pub fn reap_contact(cx: &Context, ReapContact6 { key }: &ReapContact6) -> Result<(), Status> {
    with_entry(CONTACTS, key, |expiry| contact::remove_if_over(cx, key, expiry))
}

#[inline(always)]
pub fn reap_pinhole(cx: &Context, ReapPinhole { key }: &ReapPinhole) -> Result<(), Status> {
    with_entry(PINHOLES, key, |pinhole| pinhole.is_spent(cx.now).then(|| pinhole::remove(key)).is_some())
}

/// Moves an entry from a former table.
#[inline(always)]
pub fn fetch(command: &Fetch6) -> Result<(), Status> {
    match Resizable::from_number(command.table as u32) {
        Some(Resizable::Sessions6) => SESSIONS.fetch(&command.key),
        Some(Resizable::Contacts6) => CONTACTS.fetch(&command.key),
        Some(Resizable::Pinholes6) => PINHOLES.fetch(&command.key),
        Some(Resizable::Annexes6) => ANNEXES.fetch(&command.key),
        _ => return Err(Status::BadCommand),
    }
    Ok(())
}

/// Removes expired entries, and says whether more may be left.
#[inline(always)]
pub fn make_room(cx: &Context) -> bool {
    reap(SESSIONS, |tuple, session| removal::remove_if_over(cx, tuple, session))
        | reap(CONTACTS, |key, expiry| contact::remove_if_over(cx, key, expiry))
}
