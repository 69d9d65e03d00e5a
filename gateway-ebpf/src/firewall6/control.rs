//! Carries out the daemon's commands about pinholes and their sessions.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::programs::TcContext;
use gateway_common::Tick;
use gateway_common::control::{Operation, Status};
use gateway_common::firewall6::{Command6, Pinhole, Session, Tuple};
use gateway_common::mapping::FILTERED;

use super::contact::{self, CONTACTS};
use super::pinhole::{self, FILTERS, PINHOLES};
use super::session::{self, SESSIONS};
use crate::kernel::{Skb, atomic_add, lookup};
use crate::mapping::new_id;
use crate::maps::Nat;

#[inline(always)]
pub fn run(context: &mut TcContext) -> Status {
    let Some(nat) = Nat::get() else { return Status::BAD_COMMAND };
    let Some((_, command)) = Skb::command::<Command6>(context) else { return Status::BAD_COMMAND };
    let (tuple, until) = (&{ command.tuple }, nat.after(core::mem::take(&mut command.lifetime)));
    let found = match command.operation {
        Operation::CLAIM => return claim(&nat, tuple, until, command.flags),
        Operation::KEEP_SESSION => return keep_session(&nat, tuple, until),
        Operation::DRAIN => lookup(&PINHOLES, tuple).map(|it| command.lifetime = drain(&nat, tuple, it)),
        Operation::CUT => lookup(&PINHOLES, tuple).map(|_| pinhole::remove(tuple)),
        Operation::FIND_SESSION => live(&nat, tuple)
            .map(|it| command.lifetime = session::live_until(tuple, it).saturating_sub(nat.now)),
        Operation::DRAIN_SESSION => lookup(&SESSIONS, tuple).map(|it| {
            it.kept_until.set(0);
            session::remove_if_over(&nat, tuple, it);
        }),
        Operation::CUT_SESSION => lookup(&SESSIONS, tuple).map(|_| session::remove(&nat, tuple)),
        Operation::REAP_SESSION => {
            lookup(&SESSIONS, tuple).map(|it| _ = session::remove_if_over(&nat, tuple, it))
        }
        Operation::REAP_CONTACT => {
            lookup(&CONTACTS, tuple).map(|it| _ = contact::remove_if_over(&nat, tuple, it))
        }
        Operation::REAP_MAPPING => {
            lookup(&PINHOLES, tuple).filter(|it| it.is_spent(nat.now)).map(|_| pinhole::remove(tuple))
        }
        _ => return Status::BAD_COMMAND,
    };
    if found.is_some() { Status::DONE } else { Status::NOT_FOUND }
}

/// An entry that is still there is taken over, and its sessions go on.
#[inline(always)]
fn claim(nat: &Nat, key: &Tuple, deadline: Tick, flags: u32) -> Status {
    let _ = PINHOLES.insert(key, &Pinhole { id: new_id(), ..Pinhole::default() }, BPF_NOEXIST.into());
    let pinhole = lookup(&PINHOLES, key);
    if let Some(pinhole) = pinhole {
        if !pinhole.is_open(nat.now) {
            pinhole.packets.set(0);
        }
        pinhole.flags.set(flags);
        pinhole.deadline.set(deadline);
        atomic_add(&pinhole.revision, 1);
    }
    if pinhole.is_none() || flags & FILTERED == 0 {
        let _ = FILTERS.remove(key);
    }
    if pinhole.is_some() { Status::DONE } else { Status::FULL }
}

/// Returns how long outbound traffic keeps its flows. The filters stay, so that one which they stopped
/// does not resume.
#[inline(always)]
fn drain(nat: &Nat, key: &Tuple, pinhole: &Pinhole) -> Tick {
    pinhole.deadline.set(0);
    if pinhole.is_spent(nat.now) {
        pinhole::remove(key);
        return 0;
    }
    pinhole.used_until.get().saturating_sub(nat.now)
}

#[inline(always)]
fn live(nat: &Nat, tuple: &Tuple) -> Option<&'static Session> {
    lookup(&SESSIONS, tuple).filter(|it| !it.state().is_closed() && session::stands(nat, tuple, it))
}

/// PCP's PEER (RFC 6887 §12): begins the session as an outbound packet would, or extends it.
#[inline(always)]
fn keep_session(nat: &Nat, tuple: &Tuple, until: Tick) -> Status {
    if let Some(session) = live(nat, tuple) {
        session.kept_until.raise(until);
        return Status::DONE;
    }
    let mut new = Session::default();
    new.kept_until.set(until);
    if session::begin(nat, tuple, &mut new).is_ok() { Status::DONE } else { Status::FULL }
}
