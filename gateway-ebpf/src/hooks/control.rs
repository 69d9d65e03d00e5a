//! Carries out the daemon's commands: see [`gateway_common::control`].

use core::mem::offset_of;

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::TcContext;
use gateway_common::control::{
    ANSWER_OFFSET, AdoptMapping, AdoptSession, Allot, Attend, COMMAND_OFFSET, Claim, CloseGate, Command,
    CutSession, DrawStandIn, EvictBlock, Fetch, FindAddress, FindMapping, FindSession, Now, OPERATION_OFFSET,
    Operation, Operation6, PeerOperation, ReapAccount, ReapBlock, ReapContact, ReapHolding, ReapMapping,
    ReapPassedFlow, ReapSession, ReapStandIn, ShareSession, Status,
};
use gateway_common::endpoint::Address;
use gateway_common::resize::Resizable;
use gateway_common::settings::Features;

use super::gate;
use crate::base::context::Context;
use crate::base::kernel::{Bytes, Scratch, Skb, is_on, with_scratch};
use crate::base::maps::{CONTACTS, FLOWS, MAPPINGS, PRIMARIES};
use crate::base::table::Table;
use crate::features::firewall6::commands;
use crate::nat44::{explicit, peer};
use crate::state::account::{self, ACCOUNTS};
use crate::state::pool::allotment;
use crate::state::pool::block::{self, BLOCKS};
use crate::state::pool::holding::{self, HOLDINGS};
use crate::state::stand_in::{self, IDENTITIES, STAND_INS};
use crate::state::sweep::with_entry;
use crate::state::{attendance, filtering, mapping, passed_flow, removal, session};

/// This command has its filters in it, which are too large for the stack.
#[map(name = "claim")]
static CLAIM: PerCpuArray<Scratch<Claim>> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn serve(context: &TcContext, program: impl FnOnce(&Context, &Skb) -> Status) -> i32 {
    let Some(cx) = Context::get() else { return Status::BadCommand as i32 };
    program(&cx, Skb::of(context)) as i32
}

#[inline(always)]
pub fn nat44(cx: &Context, skb: &Skb) -> Status {
    let Some(operation) = skb.load(OPERATION_OFFSET).and_then(Operation::from_number) else {
        return Status::BadCommand;
    };
    match operation {
        Operation::Now => run(skb, |Now {}| Ok(cx.now)),
        Operation::Attend => run(skb, |Attend {}| {
            attendance::note(cx);
            Ok(cx.now)
        }),
        Operation::Claim => {
            with_scratch(&CLAIM, |claim| Some(run_in(claim, skb, |it| explicit::claim(cx, skb, it))))
                .unwrap_or(Status::BadCommand)
        }
        Operation::Release => run(skb, |command| explicit::release(cx, command)),
        Operation::FindMapping => run(skb, |FindMapping { internal, address }| {
            mapping::primary(cx, internal, *address).map(|(external, _)| external).ok_or(Status::NotFound)
        }),
        Operation::ReleaseSession => run(skb, |command| peer::release(cx, command)),
        Operation::FindSession => run(skb, |FindSession { outbound }| peer::find(cx, outbound)),
        Operation::CutSession => run(skb, |CutSession { outbound }| {
            with_entry(FLOWS, outbound, |flow| removal::cut(cx, outbound, flow))
        }),
        Operation::ShareSession => run(skb, |ShareSession { outbound }| {
            with_entry(FLOWS, outbound, |flow| removal::make_sharer(outbound, flow))
        }),
        Operation::AdoptSession => run(skb, |AdoptSession { outbound }| {
            with_entry(FLOWS, outbound, |flow| session::adopt(cx, outbound, flow))
        }),
        Operation::AdoptMapping => run(skb, |AdoptMapping { external }| {
            with_entry(MAPPINGS, external, |mapping| mapping::adopt(cx, external, mapping))
        }),
        Operation::CloseGate => run(skb, |CloseGate {}| Ok(gate::close())),
        Operation::Fetch => run(skb, |Fetch { table, .. }| fetch(skb, *table as u32)),
        Operation::DrawStandIn => run(skb, |DrawStandIn { host }| {
            let mut address = Address::UNSPECIFIED;
            stand_in::ensure(cx, host, &mut address).map(|()| address).map_err(|_| Status::Full)
        }),
        // The daemon asks these only of a pool, and so a start without one is spared their code.
        Operation::FindAddress | Operation::Allot if !is_on(Features::POOL) => Status::BadCommand,
        Operation::FindAddress => run(skb, |&FindAddress { host, suggested }| {
            let address = allotment::foresee(cx, host, suggested);
            if address == Address::UNSPECIFIED { Err(Status::NotFound) } else { Ok(address) }
        }),
        Operation::Allot => run(skb, |&Allot { mut internal, address }| {
            holding::begin(cx, stand_in::subscriber(&internal.address), address);
            let host = core::mem::replace(&mut internal.address, address);
            allotment::allot(cx, host, &mut internal).map_err(|_| Status::Full)
        }),
        Operation::EvictBlock => {
            run(skb, |EvictBlock { key }| with_entry(BLOCKS, key, |block| block::evict(cx, key, block)))
        }
        Operation::ReapSession => run(skb, |ReapSession { key }| {
            with_entry(FLOWS, key, |flow| removal::remove_if_over(cx, key, flow))
        }),
        Operation::ReapMapping => run(skb, |ReapMapping { external }| {
            with_entry(MAPPINGS, external, |mapping| mapping::remove_if_spent(cx, external, mapping))
        }),
        Operation::ReapContact => run(skb, |ReapContact { key }| {
            with_entry(CONTACTS, key, |expiry| filtering::remove_contact_if_over(cx, key, expiry))
        }),
        Operation::ReapStandIn => run(skb, |ReapStandIn { address }| {
            with_entry(STAND_INS, address, |entry| stand_in::remove_if_spent(cx, address, entry))
        }),
        Operation::ReapBlock => run(skb, |ReapBlock { key }| {
            with_entry(BLOCKS, key, |block| block::remove_if_spent(cx, key, block))
        }),
        Operation::ReapHolding => run(skb, |ReapHolding { subscriber }| {
            with_entry(HOLDINGS, subscriber, |holding| holding::remove_if_spent(cx, subscriber, holding))
        }),
        Operation::ReapAccount => run(skb, |ReapAccount { key }| {
            with_entry(ACCOUNTS, key, |account| account::remove_if_empty(key, account))
        }),
        Operation::ReapPassedFlow => run(skb, |ReapPassedFlow { key }| {
            (!passed_flow::is_live(cx, key) && passed_flow::remove(key)).then_some(()).ok_or(Status::NotFound)
        }),
    }
}

/// Moves one entry from a former table. The command's key is read again, as the type that this table has.
#[inline(always)]
fn fetch(skb: &Skb, table: u32) -> Result<(), Status> {
    #[inline(always)]
    fn from<T: Table>(skb: &Skb, table: T) -> Option<()> {
        skb.load(COMMAND_OFFSET + offset_of!(Fetch, key)).map(|key| table.fetch(&key))
    }

    let done = match Resizable::from_number(table).filter(|_| is_on(Features::FORMER)) {
        Some(Resizable::Flows) => from(skb, FLOWS),
        Some(Resizable::Mappings) => from(skb, MAPPINGS),
        Some(Resizable::Primaries) => from(skb, PRIMARIES),
        Some(Resizable::Contacts) => from(skb, CONTACTS),
        Some(Resizable::Accounts) => from(skb, ACCOUNTS),
        Some(Resizable::Identities) => from(skb, IDENTITIES),
        Some(Resizable::StandIns) => from(skb, STAND_INS),
        Some(Resizable::Holdings) => from(skb, HOLDINGS),
        Some(Resizable::Blocks) => from(skb, BLOCKS),
        Some(Resizable::Sessions6 | Resizable::Contacts6 | Resizable::Pinholes6 | Resizable::Annexes6)
        | None => None,
    };
    done.ok_or(Status::BadCommand)
}

#[inline(always)]
pub fn peer(cx: &Context, skb: &Skb) -> Status {
    match skb.load(OPERATION_OFFSET).and_then(PeerOperation::from_number) {
        Some(PeerOperation::KeepSession) => run(skb, |command| peer::keep(cx, skb, command)),
        None => Status::BadCommand,
    }
}

#[inline(always)]
pub fn firewall6(cx: &Context, skb: &Skb) -> Status {
    match skb.load(OPERATION_OFFSET).and_then(Operation6::from_number) {
        Some(Operation6::ClaimPinhole) => run(skb, |command| commands::claim_pinhole(cx, command)),
        Some(Operation6::ReleasePinhole) => run(skb, |command| commands::release_pinhole(cx, command)),
        Some(Operation6::KeepSession6) => run(skb, |command| commands::keep_session(cx, command)),
        Some(Operation6::ReleaseSession6) => run(skb, |command| commands::release_session(cx, command)),
        Some(Operation6::FindSession6) => run(skb, |command| commands::find_session(cx, command)),
        Some(Operation6::CutSession6) => run(skb, |command| commands::cut_session(cx, command)),
        Some(Operation6::AdoptSession6) => run(skb, |command| commands::adopt_session(cx, command)),
        Some(Operation6::Fetch6) => run(skb, commands::fetch),
        Some(Operation6::ReapSession6) => run(skb, |command| commands::reap_session(cx, command)),
        Some(Operation6::ReapContact6) => run(skb, |command| commands::reap_contact(cx, command)),
        Some(Operation6::ReapPinhole) => run(skb, |command| commands::reap_pinhole(cx, command)),
        None => Status::BadCommand,
    }
}

/// Reads the command from the packet, has `carry_out` do it, and writes the answer back.
#[inline(always)]
fn run<C: Command>(skb: &Skb, carry_out: impl FnOnce(&C) -> Result<C::Answer, Status>) -> Status {
    run_in(&mut C::new_zeroed(), skb, carry_out)
}

/// The same, with the command read into `command`.
#[inline(always)]
fn run_in<C: Command>(
    command: &mut C,
    skb: &Skb,
    carry_out: impl FnOnce(&C) -> Result<C::Answer, Status>,
) -> Status {
    // The verifier accepts no call that loads or stores zero bytes.
    let is_read = size_of::<C>() == 0 || skb.load_into(COMMAND_OFFSET, command);
    if !is_read {
        return Status::BadCommand;
    }
    match carry_out(command) {
        Ok(answer) if size_of_val(&answer) == 0 || skb.store(ANSWER_OFFSET, &answer).is_some() => {
            Status::Done
        }
        Ok(_) => Status::BadCommand,
        Err(status) => status,
    }
}
