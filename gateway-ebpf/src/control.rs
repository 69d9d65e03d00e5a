//! Carries out the daemon's commands: see [`gateway_common::control`].

use aya_ebpf::programs::TcContext;
use gateway_common::control::{Command, Operation, Status};
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::mapping::{Contact, FILTERED, Mapping};
use gateway_common::pool::BlockKey;
use gateway_common::session::FlowKey;
use gateway_common::settings::Features;

use crate::kernel::{Skb, is_on, lookup};
use crate::mapping::{self, Insert};
use crate::maps::{CONTACTS, FILTERS, FLOWS, MAPPINGS, Nat, PRIMARIES, revise};
use crate::pool::block::{self, BLOCKS};
use crate::pool::{self, HOLDINGS};
use crate::stand_in::{self, STAND_INS};
use crate::{peer, relief, session, shortcut};

#[inline(always)]
pub fn run(context: &mut TcContext) -> Status {
    let Some(nat) = Nat::get() else { return Status::BAD_COMMAND };
    let Some((skb, command)) = Skb::command::<Command>(context) else { return Status::BAD_COMMAND };
    command.now = nat.now;
    let (key, internal) = (command.key, command.internal);
    let found = match command.operation {
        Operation::NOW => Some(()),
        Operation::SETTLE => Some(()).inspect(|()| shortcut::settle_all(&nat)),
        Operation::SWEEPING => relief::postpone(&nat),
        Operation::CLAIM | Operation::KEEP_SESSION if !is_granted(&nat, &key.near, &internal) => {
            return Status::TAKEN;
        }
        Operation::ALLOT => return allot(&nat, command),
        Operation::FIND_ADDRESS => {
            command.key.near.address = pool::foresee(&nat, internal.address, key.near.address);
            (command.key.near.address != Address::UNSPECIFIED).then_some(())
        }
        Operation::REAP_BLOCK => reap_block(&nat, command),
        Operation::REAP_HOLDING => lookup(&HOLDINGS, &key.near.address)
            .map(|holding| _ = pool::remove_if_spent(&nat, &key.near.address, holding)),
        Operation::CLAIM => return claim(&nat, skb, command, &key.near, &internal),
        Operation::DRAIN | Operation::CUT => release(&nat, command, &key.near, &internal),
        Operation::KEEP_SESSION => return keep_session(&nat, skb, command, &key, &internal),
        Operation::FIND_SESSION => return peer::find(&nat, command, &key.reversed(internal)),
        Operation::DRAIN_SESSION | Operation::CUT_SESSION => {
            return peer::release(&nat, command, &key, &key.reversed(internal));
        }
        Operation::FIND => mapping::primary(&nat, &internal).map(|(external, _)| command.key.near = external),
        Operation::REAP_SESSION => {
            lookup(&FLOWS, &key).map(|flow| _ = session::remove_if_over(&nat, &key, flow))
        }
        Operation::REAP_MAPPING => {
            lookup(&MAPPINGS, &key.near).map(|mapping| _ = mapping::remove_if_spent(&nat, &key.near, mapping))
        }
        Operation::REAP_CONTACT => {
            let contact =
                Contact { external: key.near, mapping: command.mapping, remote: key.remote_address };
            let expired = lookup(&CONTACTS, &contact).filter(|expiry| expiry.get() <= nat.now);
            expired.and_then(|_| CONTACTS.remove(&contact).ok())
        }
        Operation::STAND_IN => return draw_stand_in(&nat, command),
        Operation::REAP_STAND_IN => lookup(&STAND_INS, &key.near.address)
            .map(|entry| _ = stand_in::remove_if_spent(&nat, &key.near.address, entry)),
        _ => return Status::BAD_COMMAND,
    };
    if found.is_some() { Status::DONE } else { Status::NOT_FOUND }
}

#[inline(always)]
fn is_granted(nat: &Nat, external: &Endpoint, internal: &Endpoint) -> bool {
    !is_on(Features::POOL)
        || mapping::held_by(nat, external, internal).is_some()
        || pool::grant(nat, internal.address, external)
}

#[inline(never)]
fn allot(nat: &Nat, command: &Command) -> Status {
    let mut external = command.internal;
    pool::begin(nat, *stand_in::subscriber(&external.address, 0), command.key.near.address);
    let allotted = pool::allot(nat, external.address, &mut external);
    if allotted.is_ok() { Status::DONE } else { Status::FULL }
}

#[inline(never)]
fn reap_block(nat: &Nat, command: &Command) -> Option<()> {
    let first = command.key.near;
    let key =
        BlockKey { address: first.address, first_port: first.port.number(), len: command.mapping as u16 };
    let block = lookup(&BLOCKS, &key)?;
    let removed = if command.flags != 0 {
        block::evict(nat, &key, block)
    } else {
        block::remove_if_spent(nat, &key, block)
    };
    removed.then_some(())
}

#[inline(never)]
fn draw_stand_in(nat: &Nat, command: &mut Command) -> Status {
    let mut address = Address::UNSPECIFIED;
    let drawn = stand_in::ensure(nat, &{ command.identity }, &mut address);
    command.key.near.address = address;
    if drawn.is_ok() { Status::DONE } else { Status::FULL }
}

#[inline(always)]
fn keep_session(nat: &Nat, skb: &Skb, command: &Command, inbound: &FlowKey, internal: &Endpoint) -> Status {
    let outbound = inbound.reversed(*internal);
    let mut status = Status::DONE;
    if !peer::exists(nat, &outbound) {
        status = peer::take_port(nat, skb, inbound, internal);
        if status == Status::DONE {
            status = peer::begin(nat, inbound, &outbound, internal);
        }
    }
    if status == Status::DONE { peer::extend(nat, command, inbound, &outbound) } else { status }
}

#[inline(always)]
fn claim(nat: &Nat, skb: &Skb, command: &Command, external: &Endpoint, internal: &Endpoint) -> Status {
    let own = mapping::held_by(nat, external, internal);
    if !own.is_some_and(|it| it.is_explicit(nat.now))
        && nat.is_own(external.address)
        && skb.has_socket(external, Address::UNSPECIFIED, Port::ANY)
    {
        return Status::TAKEN;
    }
    if let Some(mapping) = own {
        return enforce(nat, command, external, internal, mapping);
    }
    reclaim_hold_down(nat, external, internal);
    match mapping::insert(nat, external, internal, Address::UNSPECIFIED) {
        Insert::Done => {}
        Insert::Taken => return Status::TAKEN,
        Insert::Full => return Status::FULL,
    }
    let Some(mapping) = mapping::held_by(nat, external, internal) else { return Status::TAKEN };
    let status = enforce(nat, command, external, internal, mapping);
    // No packet has used it yet. If the claim failed, this leaves it spent.
    if mapping.solicited_until.get() == 0 {
        mapping.idle_until.set(0);
    }
    status
}

/// A host may point a port that is held down for it at another of its own ports, ending the old flows.
#[inline(always)]
fn reclaim_hold_down(nat: &Nat, external: &Endpoint, internal: &Endpoint) {
    if let Some(old) = lookup(&MAPPINGS, external)
        && old.internal.same_host(internal)
        && !old.is_explicit(nat.now)
        && nat.now < old.held_until.get()
    {
        end_flows(old);
    }
}

/// Makes `mapping` the explicit one that the command describes. What can fail comes first.
#[inline(never)]
fn enforce(
    nat: &Nat,
    command: &Command,
    external: &Endpoint,
    internal: &Endpoint,
    mapping: &Mapping,
) -> Status {
    let filtered = command.flags & FILTERED != 0;
    if filtered && FILTERS.insert(external, &command.filters, 0).is_err() {
        return Status::FULL;
    }
    let has_explicit = mapping::primary(nat, internal).is_some_and(|(_, it)| it.is_explicit(nat.now));
    let promoted = has_explicit || PRIMARIES.insert(internal, external, 0).is_ok();
    if promoted {
        let deadline = nat.after(command.lifetime);
        mapping.flags.set(command.flags);
        mapping.deadline.set(deadline);
        mapping.held_until.set(deadline.saturating_add(command.hold_down));
        revise(external);
    }
    if mapping.flags.get() & FILTERED == 0 {
        let _ = FILTERS.remove(external);
    }
    if promoted { Status::DONE } else { Status::FULL }
}

/// The filters stay, so that a flow which they stopped does not resume.
#[inline(always)]
fn release(nat: &Nat, command: &mut Command, external: &Endpoint, internal: &Endpoint) -> Option<()> {
    let mapping = lookup(&MAPPINGS, external).filter(|mapping| mapping.internal == *internal)?;
    mapping.deadline.set(0);
    mapping.held_until.set(nat.after(command.hold_down));
    if command.operation == Operation::CUT {
        end_flows(mapping);
    }
    revise(external);
    command.lifetime = mapping.used_until().saturating_sub(nat.now);
    mapping::remove_if_spent(nat, external, mapping);
    Some(())
}

#[inline(always)]
fn end_flows(mapping: &Mapping) {
    mapping.id.set(mapping::new_id());
    mapping.idle_until.set(0);
    mapping.established_until.set(0);
    mapping.established.set(0);
    mapping.solicited_until.set(0);
    mapping.first_contact_until.set(0);
}
